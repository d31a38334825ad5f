"""Between a `Config` and flat settings with dotted keys, such as `train.steps`."""

import dataclasses
import functools
import itertools
import tomllib
from collections.abc import Iterable, Mapping
from typing import Any, get_type_hints

import tomli_w

from data_pipeline.errors import InputError
from jaxsz.config.schema import OPERATIONAL, TRACED, Config
from jaxsz.config.values import coerce, nearest

BASELINE = "baseline"
"""The `model.name` of the classical baselines, which are not networks."""

REVERSAL_ALONE = {"adapt.anchor": False, "adapt.statistics": False, "adapt.stage": "last"}
"""How adaptation worked before these settings existed."""

_NOT_SETTINGS = {"spec", "dtype", "axis_name", "remat", "stage", "parent", "name"}
_OPEN_SECTIONS = ("model", "augment", "candidates")
_ONCE_FIXED = {"train.eval_every": "100", "train.validation_windows": "4096"}

Settings = dict[str, Any]


def flatten(table: Mapping[str, Any], prefix: str = "") -> Settings:
    """Nested tables as dotted keys. An empty `candidates` stays, since it clears the section."""
    flat: Settings = {}
    for key, value in table.items():
        if isinstance(value, Mapping) and (value or prefix + key != "candidates"):
            flat |= flatten(value, f"{prefix}{key}.")
        else:
            flat[prefix + key] = value
    return flat


def settings_of(config: Config) -> Settings:
    flat = flatten(dataclasses.asdict(config))
    flat.pop("candidates", None)
    return flat


def parse_assignments(assignments: Iterable[str]) -> Settings:
    """Reads `key=value` words. A value is TOML where it parses as such, and text otherwise."""
    settings: Settings = {}
    for assignment in assignments:
        key, equals, text = assignment.partition("=")
        if not equals:
            raise InputError(f"{assignment!r} is not a setting: write key=value, as in seed=1.")
        try:
            settings[key.strip()] = tomllib.loads(f"value = {text}")["value"]
        except tomllib.TOMLDecodeError:
            settings[key.strip()] = text
    return settings


def override(settings: Settings, changes: Mapping[str, Any]) -> Settings:
    """Applies `changes`. Fixing a setting ends the search over it; a new model starts clean."""
    changes = flatten(changes)
    stale = [f"candidates.{key}" for key in changes]
    if "candidates" in changes:
        if changes.pop("candidates"):
            raise InputError(
                "Write candidates.KEY=[a,b] to add candidates, candidates={} for none."
            )
        stale.append("candidates")
    if "train.steps" in changes:  # Epochs would win over them.
        stale.append("train.epochs")
    if changes.get("train.epochs"):  # An interval in steps was chosen for another length.
        stale.append("train.eval_every")
    if changes.get("model.name", settings.get("model.name")) != settings.get("model.name"):
        stale += ["model", "candidates.model"]
    kept = {
        key: value
        for key, value in settings.items()
        if not any(key == prefix or key.startswith(f"{prefix}.") for prefix in stale)
    }
    return kept | changes


def configure(config: Config, changes: Mapping[str, Any]) -> Config:
    """A checked copy of `config` with dotted `changes`."""
    return build_config(override(settings_of(config), changes))


def build_config(settings: Settings, *, with_model: bool = True) -> Config:
    """Checks every setting and fills in the defaults.

    Without `with_model`, the sections that only JAX code can check are left empty.
    """
    settings = {k: v for k, v in settings.items() if with_model or not k.startswith(_OPEN_SECTIONS)}
    name = str(settings.pop("model.name", "eegnet"))
    sections: dict[str, Any] = {
        field.name: type(field.default)
        for field in dataclasses.fields(Config)
        if dataclasses.is_dataclass(field.default)
    }
    owners: dict[str, Any] = {"": Config, **sections}
    if with_model:
        from jaxsz.augment import Augment

        owners |= {"model": architecture(name), "augment": Augment}
    known = {
        f"{section}.{key}".lstrip("."): described
        for section, owner in owners.items()
        for key, described in _fields(owner).items()
        if section or key not in (*sections, *_OPEN_SECTIONS)
    }
    tables: dict[str, Settings] = {section: {} for section in (*owners, *_OPEN_SECTIONS)}
    tables["model"]["name"] = name
    for key, (kind, default) in known.items():
        section, _, leaf = key.rpartition(".")
        value = settings.pop(key, default)
        if value is dataclasses.MISSING:
            raise InputError(f"The model {name} has no default for {key}: set it.")
        if value is not None:
            tables[section][leaf] = coerce(key, value, kind)
    for key, values in settings.items():
        target = key.removeprefix("candidates.")
        if target not in known:
            raise InputError(f"Unknown setting {target}. The nearest is {nearest(target, known)}.")
        tables["candidates"][target] = _candidates(name, target, values, known[target][0])
    if with_model:
        _check_pluggable(tables)
    built = {section: owner(**tables[section]) for section, owner in sections.items()}
    built |= {section: tables[section] for section in _OPEN_SECTIONS}
    return Config(**tables[""], **built)


def _candidates(model_name: str, key: str, values: Any, kind: Any) -> tuple[float, ...]:
    if key not in (traced := traced_keys(model_name)):
        others = f", or one of {', '.join(traced)}" if traced else ""
        raise InputError(
            f"{key} changes the compiled program, so it has no candidates: use a sweep{others}."
        )
    if not (items := coerce(key, values, tuple[Any, ...])):
        raise InputError(f"candidates.{key} is empty: give at least one value.")
    return tuple(coerce(key, item, kind) for item in items)


def _check_pluggable(tables: Mapping[str, Settings]) -> None:
    from jaxsz.augment import Augment
    from jaxsz.losses import loss_terms

    try:
        Augment(**tables["augment"])
        loss_terms(tables["loss"]["name"])
    except ValueError as error:
        raise InputError(f"{error}.") from None


def architecture(name: str) -> Any:
    """The class that `model.name` stands for."""
    from jaxsz.models import model_class, model_names

    if name == BASELINE:
        from jaxsz.baselines import Baseline

        return Baseline
    if name not in model_names():
        raise InputError(
            f"Unknown model {name}. The nearest is {nearest(name, [*model_names(), BASELINE])}. "
            "For a model of your own, pass the file that registers it with --plugin."
        )
    return model_class(name)


def traced_keys(model_name: str) -> tuple[str, ...]:
    """The settings in which trials may differ and still be one program."""
    if model_name == BASELINE:
        return ()
    own = architecture(model_name).traced
    return (*TRACED, "train.member", *(f"model.{name}" for name in own))


def candidate_settings(config: Config) -> list[Settings]:
    """Every combination of the candidates; one empty change if there are none."""
    combinations = itertools.product(*config.candidates.values())
    return [dict(zip(config.candidates, values, strict=True)) for values in combinations]


def differences(old: Config, new: Config) -> list[str]:
    """The settings that would change a result, each as `key: old -> new`."""
    before, after = settings_of(old), settings_of(new)
    return [
        f"{key}: {before.get(key, 'unset')} -> {after.get(key, 'unset')}"
        for key in sorted(before.keys() | after.keys())
        if key not in OPERATIONAL and before.get(key) != after.get(key)
    ]


def default_settings(model_name: str) -> Settings:
    from jaxsz.augment import Augment

    owners = {"model": architecture(model_name), "augment": Augment}
    return settings_of(Config()) | {
        f"{section}.{key}": default
        for section, owner in owners.items()
        for key, (_, default) in _fields(owner).items()
    }


def since_made_automatic(held: Mapping[str, Any], asked: Mapping[str, Any]) -> Settings:
    """What to change in the settings of a job from before `train.epochs`, so that it goes on.

    It holds the fixed defaults of two settings which the same command now leaves at 0.
    """
    return {
        key: asked[key]
        for key in ([] if "train.epochs" in held else held.keys() & asked.keys())
        if str(held[key]) == _ONCE_FIXED.get(key.split()[-1]) and str(asked[key]) == "0"
    }


def to_toml(config: Config) -> str:
    return tomli_w.dumps(dataclasses.asdict(config))


@functools.cache
def _fields(owner: type) -> dict[str, tuple[Any, Any]]:
    """The annotation and default of each setting of a dataclass."""
    hidden = _NOT_SETTINGS if "spec" in owner.__dataclass_fields__ else set()  # type: ignore[attr-defined]
    found = {}
    for field in dataclasses.fields(owner):
        if field.name in hidden:
            continue
        kind = field.type
        if isinstance(kind, str):  # The module has `from __future__ import annotations`.
            holder = type(
                "", (), {"__annotations__": {"kind": kind}, "__module__": owner.__module__}
            )
            kind = get_type_hints(holder, include_extras=True)["kind"]
        found[field.name] = (kind, field.default)
    return found
