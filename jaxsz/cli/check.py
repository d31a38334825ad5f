"""`check`: whether the fast forms hold on this machine's devices, and how fast recipes train."""

import dataclasses
import logging
import platform
import tempfile
from argparse import Namespace
from collections import Counter
from collections.abc import Iterator
from importlib.metadata import version
from pathlib import Path

import jax

from data_pipeline.errors import InputError
from data_pipeline.parallel import core_count
from data_pipeline.simulate import write_corpus
from data_pipeline.store.dataset import prepare
from jaxsz import __version__
from jaxsz.checks.cases import CASES
from jaxsz.checks.forms import Comparison, compare
from jaxsz.checks.steps import Timing, time_steps
from jaxsz.cli.text import printable
from jaxsz.config import Config
from jaxsz.config.settings import BASELINE, parse_assignments
from jaxsz.parallel.hardware import processor
from jaxsz.recipes import load_recipe, recipe_descriptions
from jaxsz.runs.files import to_json
from jaxsz.runs.parts import Data, open_data

logger = logging.getLogger(__name__)

# The simulated corpus would fit into memory, which a real one of any size does not.
_AS_IF_LARGE = {"task": "detection", "train.cache_gb": 0}


def check(options: Namespace) -> None:
    if jax.process_count() > 1:
        raise InputError(
            "check measures one host, and this is one of several. Run it on one alone."
        )
    settings = ({} if options.data else _AS_IF_LARGE) | parse_assignments(options.settings)
    configs = [load_recipe(name, settings) for name in options.recipe or _usual_recipes()]
    if baselines := [config.recipe for config in configs if config.model["name"] == BASELINE]:
        raise InputError(f"{baselines[0]} is a classical baseline, which has no step to time.")
    logger.info("Comparing %d calls of the operations with their plain definitions.", len(CASES))
    forms = [compare(name, case) for name, case in CASES.items()]
    timings: list[Timing] = []
    failures: dict[str, str] = {}
    with tempfile.TemporaryDirectory(prefix="jaxsz-check-") as scratch:
        for config in configs:
            logger.info("Timing %s.", config.recipe)
            try:
                timings += _timings(config, options.data, Path(scratch), options.seconds)
            except jax.errors.JaxRuntimeError as error:  # Such as too little memory for one recipe.
                failures[config.recipe] = str(error).splitlines()[0]
    about = {"machine": _machine(), "data": "yours" if options.data else "simulated"}
    if options.json:
        compared = [dataclasses.asdict(form) | {"agrees": form.agrees} for form in forms]
        steps = list(map(dataclasses.asdict, timings))
        print(to_json(about | {"forms": compared, "steps": steps, "failures": failures}))
    else:
        failed = [f"\n`{recipe}` failed: {reason}" for recipe, reason in failures.items()]
        table = _step_lines(timings, simulated=not options.data)
        print(
            printable("\n".join([about["machine"], "", *_form_lines(forms), "", *table, *failed]))
        )
    if failures or not all(form.agrees for form in forms):
        raise SystemExit(1)


def _usual_recipes() -> list[str]:
    """Every network that starts from nothing: at its small size on a CPU, and elsewhere in full."""
    names = recipe_descriptions()
    small = [name for name in names if name.endswith("-small")]
    suffix = "" if jax.default_backend() == "cpu" else "-small"
    return ["detector", *(name.removesuffix(suffix) for name in small)]


def _timings(config: Config, data: Data | None, scratch: Path, seconds: float) -> Iterator[Timing]:
    if data:
        return time_steps(config, open_data(data, config), seconds)
    if not (corpus := scratch / "simulated").exists():
        write_corpus(corpus, patients=6, recordings=1, minutes=4)
    store = Path(tempfile.mkdtemp(dir=scratch))
    return time_steps(config, prepare(corpus, store, **config.signal_request()), seconds)


def _machine() -> str:
    kinds = Counter(device.device_kind for device in jax.devices())
    devices = ", ".join(f"{count} × {kind}" for kind, count in kinds.items())
    packages = ", ".join(f"{name} {version(name)}" for name in ("jax", "jaxlib", "flax"))
    return (
        f"Devices: {devices}. Host: {core_count()} cores of {processor()}, {platform.system()}. "
        f"jaxsz {__version__}, Python {platform.python_version()}, {packages}."
    )


def _form_lines(forms: list[Comparison]) -> list[str]:
    fast = [form for form in forms if form.error is not None]
    wrong = [form for form in fast if not form.agrees]
    lines = [
        f"Fast forms: {len(fast) - len(wrong)} of {len(fast)} equal their plain definitions, in "
        f"results and gradients. {len(forms) - len(fast)} more calls have only the plain form here."
    ]
    lines += [
        f"- **`{form.name}` differs** by {form.error:.1e}, where {form.tolerance:.0e} is allowed: "
        f"{form.where}."
        for form in wrong
    ]
    return lines + ["\nSet JAXSZ_PLAIN=1 to train without them."] * bool(wrong)


def _step_lines(timings: list[Timing], *, simulated: bool) -> list[str]:
    heads = "Recipe", "Trials", "Batch", "Devices", "Steps a dispatch", "Compile", "Step"
    rows = [(*heads, "Batch rows a second", "Waiting for input"), ("---", *["--:"] * 8)]
    rows += [
        (
            f"`{each.recipe}`" + (f", stage {each.stage}" if each.stage else ""),
            *map(str, (each.trials, each.batch_size, each.devices, each.steps_at_once)),
            f"{each.compile_s:.1f} s",
            f"{each.step_s * 1e3:,.2f} ms",
            f"{each.batch_size / each.step_s:,.0f}",
            f"{each.waiting:.1%}",
        )
        for each in timings
    ]
    source = "simulated EEG, read from a store as a large corpus is" if simulated else "your data"
    return [*(f"| {' | '.join(row)} |" for row in rows), "", f"The batches were {source}."]
