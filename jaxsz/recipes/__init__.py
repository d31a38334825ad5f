"""Recipes: the TOML files beside this module, and users' own."""

import tomllib
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

from data_pipeline.errors import InputError
from data_pipeline.files.text import read_text
from data_pipeline.places import staged
from data_pipeline.problems import report
from jaxsz.config import Config, configure
from jaxsz.config.settings import Settings, build_config, override
from jaxsz.config.values import nearest

_FOLDER = Path(__file__).parent

Recipe = str | PathLike[str] | Config


def recipe_descriptions() -> dict[str, str]:
    """The built-in recipes by name."""
    paths = sorted(_FOLDER.glob("*.toml"), key=lambda path: path.stem)
    return {path.stem: read_toml(path).get("description", "") for path in paths}


def load_recipe(recipe: Recipe, settings: Mapping[str, Any] | None = None) -> Config:
    """A built-in recipe by name, or a TOML file, with dotted `settings` applied and checked."""
    if isinstance(recipe, Config):
        return configure(recipe, settings or {})
    return build_config(override(_inherit(_find(str(recipe), Path()), ()), settings or {}))


def signal_request(recipe: str, settings: Mapping[str, Any]) -> dict[str, Any]:
    """`load_recipe(...).signal_request()` without the import of JAX that models need."""
    merged = override(_inherit(_find(recipe, Path()), ()), settings)
    return build_config(merged, with_model=False).signal_request()


def read_toml(path: Path) -> dict[str, Any]:
    """Reads a TOML file as editors save it, with a byte-order mark or in UTF-16 too."""
    guesses: list[str] = []
    text = read_text(path, guesses)
    report(guesses)
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not valid TOML: {error}. Correct that line.") from None


def _find(name: str, beside: Path) -> Path:
    if name in (path.stem for path in _FOLDER.glob("*.toml")):
        return _FOLDER / f"{name}.toml"
    if (path := beside / staged(name)).is_file():
        return path.resolve()
    raise InputError(
        f"{name} is neither a recipe nor a file. The nearest recipe is "
        f"{nearest(name, recipe_descriptions())}; `jaxsz recipes` lists them all."
    )


def _inherit(path: Path, children: tuple[Path, ...]) -> Settings:
    if path in children:
        raise InputError(f"{path} extends itself. Remove one `extends` from the circle.")
    table = read_toml(path)
    parent = table.pop("extends", None)
    base = _inherit(_find(str(parent), path.parent), (*children, path)) if parent else {}
    return override(base, {"recipe": path.stem} | table)
