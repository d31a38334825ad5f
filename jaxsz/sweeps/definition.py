"""A sweep file, read and checked. docs/sweeps.md describes its keys."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Annotated, Any, NamedTuple

from data_pipeline.errors import InputError
from data_pipeline.places import local
from jaxsz.bounds import Bounds
from jaxsz.config import Config, configure, settings_of
from jaxsz.config.schema import OPERATIONAL, Count, Index, NonNegative
from jaxsz.config.settings import Settings, flatten
from jaxsz.config.values import coerce, nearest
from jaxsz.recipes import load_recipe, read_toml, recipe_descriptions
from jaxsz.runs.run import Run
from jaxsz.sweeps.scores import check_measure
from jaxsz.sweeps.space import Space, read_space
from jaxsz.training.adaptation import adapted_settings

SweepFile = str | PathLike[str] | Mapping[str, Any]
"""A TOML file, or its contents."""

MOST_RUNS = 20_000

_TABLES = ("settings", "grid", "variants", "search")
_OPTIONS: dict[str, tuple[Any, Any]] = {
    "description": (str, ""),
    "recipe": (str, ""),
    "adapts": (str, ""),
    "small": (bool, False),
    "rank_by": (str, "window.auroc"),
    "control": (Index, 0),
    "folds": (Annotated[int, Bounds(1, MOST_RUNS)], 1),
    "initialisations": (Annotated[int, Bounds(1, MOST_RUNS)], 1),
    "at_once": (Index, 0),
    "memory_gb": (NonNegative, 0.0),
    "search.trials": (Count, 20),
    "search.prune": (bool, True),
}


class Repeat(NamedTuple):
    """One of the runs that every trial is given."""

    seed: int
    fold: int | None
    initialisation: int

    @property
    def split(self) -> tuple[int, int | None]:
        return self.seed, self.fold


@dataclass(frozen=True)
class Trial:
    """A row of the table. `settings` are those that its variant, grid or search gave it."""

    number: int
    name: str
    recipe: str
    settings: Settings
    config: Config

    def __str__(self) -> str:
        words = [self.name] if self.name else [f"{k}={v}" for k, v in self.settings.items()]
        return f"Trial {self.number} ({', '.join(words) or self.recipe})"


@dataclass(frozen=True, kw_only=True)
class Search:
    space: Space
    trials: int
    prune: bool


@dataclass(frozen=True, kw_only=True)
class Definition:
    """What a sweep is to do.

    Attributes:
        trials: All of them or, for a search, one with the settings that are not searched.
        control: The number of the trial that the others are compared with.
        adapts: The run that every trial adapts, if they do not start from a recipe.
        at_once: The most runs in a population; 0 for as many as fit.
        memory_gb: What a population may take of a device; 0 to ask the device.
    """

    description: str
    trials: tuple[Trial, ...]
    search: Search | None
    repeats: tuple[Repeat, ...]
    folds: int
    rank_by: str
    control: int
    adapts: Run | None
    at_once: int
    memory_gb: float

    def drawn_trial(self, number: int, settings: Settings) -> Trial:
        base = self.trials[0]
        config = configure(base.config, settings)
        return dataclasses.replace(base, number=number, settings=settings, config=config)

    def config_of(self, trial: Trial, repeat: Repeat) -> Config:
        changes: Settings = {"seed": repeat.seed}
        if repeat.fold is not None:
            changes["folds"] = self.folds
        if members := trial.config.candidates.get("train.member"):
            shift = repeat.initialisation * (max(members) + 1)
            changes["candidates.train.member"] = [member + shift for member in members]
        else:
            changes["train.member"] = trial.config.train.member + repeat.initialisation
        return configure(trial.config, changes)


def read_definition(file: SweepFile, changes: Mapping[str, Any]) -> Definition:
    """Reads a sweep file. `changes` replace its own keys, or else its base settings."""
    if isinstance(file, Mapping):
        return _define(dict(file), flatten(changes), Path())
    if not (path := local(file)).is_file():
        raise InputError(f"The sweep file {path} does not exist. Give a TOML file.")
    table = read_toml(path)
    try:
        return _define(table, flatten(changes), path.parent)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _define(table: dict[str, Any], changes: Settings, folder: Path) -> Definition:
    variants = table.pop("variants", [{}])
    if not (isinstance(variants, list) and variants and all(isinstance(v, dict) for v in variants)):
        raise InputError("Write each variant as a table under its own [[variants]].")
    base = table.pop("settings", {})
    if not isinstance(base, dict):
        raise InputError("Write the base settings as a table under [settings].")
    base, keys = flatten(base), flatten(table)
    if "folds" in base:
        keys.setdefault("folds", base.pop("folds"))
    own = {key: changes.pop(key) for key in list(changes) if _is_own(key)}
    if unknown := [key for key in keys if not _is_own(key)]:
        raise InputError(
            f"Unknown key {unknown[0]}. The nearest is "
            f"{nearest(unknown[0], [*_OPTIONS, 'seeds', *_TABLES])}; a recipe's settings go "
            "under [settings]."
        )
    keys |= own
    options = {key: coerce(key, keys.get(key, old), kind) for key, (kind, old) in _OPTIONS.items()}
    for key in ("recipe", "adapts"):  # A path in the file starts from the file's folder.
        if key not in own:
            options[key] = _beside(folder, options[key])
    parent = Run(options["adapts"]) if options["adapts"] else None

    def configured(recipe: str, settings: Settings) -> Config:
        if parent:
            return adapted_settings(parent, base | changes | settings)
        if not recipe:
            raise InputError('Name the recipe to start from, as in recipe = "eegnet-small".')
        return configure(configure(load_recipe(recipe, base), changes), settings)

    fixed = {*changes, *own}  # Fixing a setting ends the search over it, as in a recipe.
    grid = _section(keys, "grid.")
    trials = _expand(variants, grid, fixed, options, folder, configured)
    search = None
    if _section(keys, "search."):
        if grid or len(variants) > 1 or variants[0]:
            raise InputError("A search has no grid or variants: list choices in [search.space].")
        search = _search(_section(keys, "search.space."), fixed, options, trials[0].config)
    repeats = _repeats(keys.get("seeds", 1), options, trials[0].config, "seed" in changes)
    if parent:
        if len({repeat.split for repeat in repeats}) > 1 or repeats[0].seed != parent.config.seed:
            raise InputError("Adaptation keeps its run's split: remove seeds and folds.")
        repeats = tuple(repeat._replace(fold=parent.record.fold) for repeat in repeats)
    count = search.trials if search else len(trials)
    _check_size(count * len(repeats))
    if options["control"] >= count:
        raise InputError(f"control={options['control']} is no trial: give 0 to {count - 1}.")
    return Definition(
        description=options["description"],
        trials=trials,
        search=search,
        repeats=repeats,
        folds=parent.config.folds if parent else options["folds"],
        rank_by=check_measure(options["rank_by"]),
        control=options["control"],
        adapts=parent,
        at_once=options["at_once"],
        memory_gb=options["memory_gb"],
    )


def _is_own(key: str) -> bool:
    return key in (*_OPTIONS, "seeds") or key.startswith(("grid.", "search.space."))


def _section(keys: Settings, prefix: str) -> Settings:
    return {key.removeprefix(prefix): v for key, v in keys.items() if key.startswith(prefix)}


def _beside(folder: Path, name: str) -> str:
    built_in = name in recipe_descriptions()
    return str(folder / name) if name and not built_in and (folder / name).exists() else name


def _expand(
    variants: list[dict[str, Any]],
    shared_grid: Settings,
    fixed: set[str],
    options: Settings,
    folder: Path,
    configured: Callable[[str, Settings], Config],
) -> tuple[Trial, ...]:
    """Every variant at every point of the shared grid and of its own."""
    trials: list[Trial] = []
    small = {
        name.removesuffix("-small"): name for name in recipe_descriptions() if "-small" in name
    }
    for variant in map(flatten, variants):
        name, grid = str(variant.pop("name", "")), shared_grid | _section(variant, "grid.")
        variant = {key: value for key, value in variant.items() if not key.startswith("grid.")}
        grid = {key: values for key, values in grid.items() if key not in {*fixed, *variant}}
        _check_variable([*variant, *grid])
        for key, values in grid.items():
            if not (isinstance(values, list | tuple) and values):
                raise InputError(f"grid.{key} must list its values, as in [0.1, 0.2].")
        _check_size(len(trials) + math.prod(map(len, grid.values())))
        for point in itertools.product(*grid.values()):
            settings = variant | dict(zip(grid, point, strict=True))
            if "recipe" in settings and options["adapts"]:
                raise InputError("Adaptation keeps its run's model: remove the recipes.")
            recipe = _beside(folder, str(settings.pop("recipe", ""))) or options["recipe"]
            recipe = small.get(recipe, recipe) if options["small"] else recipe
            shown = Path(options["adapts"] or recipe).name
            trials.append(Trial(len(trials), name, shown, settings, configured(recipe, settings)))
    return tuple(trials)


def _search(space: Settings, fixed: set[str], options: Settings, base: Config) -> Search:
    ranges = {k: v for k, v in read_space(space, base).items() if k not in fixed}
    if not ranges:
        raise InputError(
            "The search has nothing to search. Add to [search.space] a line such as "
            "train.learning_rate = { low = 1e-4, high = 1e-2, log = true }."
        )
    _check_variable(list(ranges))
    return Search(space=ranges, trials=options["search.trials"], prune=options["search.prune"])


def _check_variable(keys: list[str]) -> None:
    if splitting := [key for key in keys if key in ("seed", "folds")]:
        raise InputError(
            f"{splitting[0]} changes the split, so trials cannot be ranked by it. Write seeds = "
            "[0, 1] or folds = 5 at the top of the file to repeat every trial."
        )


def _repeats(seeds: Any, options: Settings, base: Config, seed_given: bool) -> tuple[Repeat, ...]:
    if not isinstance(seeds, list | tuple):
        count = coerce("seeds", seeds, Annotated[int, Bounds(1, MOST_RUNS)])
        seeds = range(base.seed, base.seed + count)
    elif seed_given:
        seeds = [base.seed]
    seeds = coerce("seeds", list(seeds), tuple[Index, ...])
    if not seeds or len(set(seeds)) < len(seeds):
        raise InputError("seeds must be a count, or a list of different numbers.")
    folds = range(options["folds"]) if options["folds"] > 1 else [None]
    _check_size(len(seeds) * len(folds) * options["initialisations"])
    combinations = itertools.product(seeds, folds, range(options["initialisations"]))
    return tuple(itertools.starmap(Repeat, combinations))


def _check_size(runs: int) -> None:
    if runs > MOST_RUNS:
        raise InputError(
            f"The sweep has {runs:,} runs or more, and {MOST_RUNS:,} is the most. "
            "Thin the grid, or use a [search]."
        )


def identity(definition: Definition) -> Settings:
    """What must stay the same for a sweep to go on, as flat text for a message."""
    first, *others = (
        {k: v for k, v in settings_of(trial.config).items() if k not in OPERATIONAL}
        for trial in definition.trials
    )
    facts = dict(first)
    for number, settings in enumerate(others, 1):
        differing = [key for key in first | settings if first.get(key) != settings.get(key)]
        facts |= {f"trial {number}'s {key}": settings.get(key, "none") for key in differing}
    if search := definition.search:
        facts |= {f"search.space.{key}": values for key, values in search.space.items()}
        facts |= {"search.prune": search.prune, "rank_by": definition.rank_by}
    seeds, _, initialisations = map(set, zip(*definition.repeats, strict=True))
    facts |= {"seeds": sorted(seeds), "folds": definition.folds}
    counts = {"trials": len(definition.trials), "initialisations": len(initialisations)}
    return {key: str(value) for key, value in (counts | facts).items()}
