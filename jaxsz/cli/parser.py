"""The commands and their arguments."""

from argparse import ArgumentParser, ArgumentTypeError, BooleanOptionalAction, Namespace
from collections.abc import Callable, Sequence
from pathlib import Path

from data_pipeline.errors import InputError
from data_pipeline.places import local, locate
from jaxsz import __version__
from jaxsz.cli.text import printable

Option = Callable[[ArgumentParser], object]


def parse(arguments: Sequence[str]) -> Namespace:
    parser = ArgumentParser(
        prog="jaxsz",
        description="Train EEG seizure models, score them on unseen patients, and find seizures.",
        epilog="Start with `jaxsz detect pretrained FILE`. For research; not a medical device.",
    )
    parser.add_argument("--version", action="version", version=f"jaxsz {__version__}")
    group = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    commands = {}
    for name, (module, summary, options) in _commands().items():
        command = commands[name] = group.add_parser(name, help=summary, description=summary)
        command.set_defaults(handler=f"jaxsz.cli.{module}:{name}")
        for option in options:
            option(command)
    if arguments and arguments[0] in commands:  # Settings and files may stand among the flags.
        return commands[arguments[0]].parse_intermixed_args(arguments[1:])
    return parser.parse_args(arguments or ["--help"])


def _argument(*names: str, **details: object) -> Option:
    return lambda parser: parser.add_argument(*names, **details)  # type: ignore[arg-type]


def _path(name: str, description: str, **details: object) -> Option:
    """A path or a URL. A bucket's stays text."""
    return _argument(name, type=_explained(locate), help=description, **details)


def _local(name: str, description: str, **details: object) -> Option:
    return _argument(name, type=_explained(local), help=description, **details)


def _explained(convert: Callable[[str], object]) -> Callable[[str], object]:
    """For any other error, argparse would print "invalid value" in place of the message."""

    def converted(text: str) -> object:
        try:
            return convert(text)
        except InputError as error:
            raise ArgumentTypeError(printable(str(error))) from None

    return converted


def _flag(name: str, description: str) -> Option:
    return _argument(name, action="store_true", help=description)


def _number(name: str, kind: type, description: str, **details: object) -> Option:
    return _argument(name, type=kind, metavar="N", help=description, **details)


def _hosts(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("several hosts")
    group.add_argument(
        "--coordinator", metavar="HOST:PORT", help="host 0's address; auto under Slurm or MPI"
    )
    group.add_argument("--hosts", type=int, metavar="N", help="how many processes take part")
    group.add_argument("--host-id", type=int, metavar="I", help="this one's number, from 0")


def _commands() -> dict[str, tuple[str, str, list[Option]]]:
    """By name: the module that carries the command out, a summary, and its arguments."""
    folders = "a corpus, store or TFDS folder; repeat it for several"
    data = _path("--data", folders, action="append", required=True, metavar="DIR")
    out = _path("--out", "the folder to write", required=True, metavar="DIR")
    recipe = _argument("recipe", help="a name from `jaxsz recipes`, or a TOML file")
    run = _path("run", "the folder of a finished run, or pretrained")
    settings = _argument("settings", nargs="*", default=[], metavar="key=value", help="as seed=1")
    marks = _argument(
        "settings", nargs="*", default=[], metavar="data.marks=TEXT=MEANING", help="what marks mean"
    )
    as_json = _flag("--json", "print the result as JSON")
    plugin = _local(
        "--plugin",
        "a Python file that registers your own models or losses",
        action="append",
        default=[],
        metavar="FILE",
    )
    job = [settings, as_json, plugin, _hosts]
    return {
        "demo": (
            "demo",
            "Simulate EEG, then train, detect, score and report.",
            [_local("--out", "the folder to write (demo)", default=Path("demo"), metavar="DIR")],
        ),
        "recipes": (
            "training",
            "List the recipes, or print one to edit.",
            [_argument("recipe", nargs="?", help="the one to print"), settings, plugin],
        ),
        "download": (
            "data",
            "Download an open corpus.",
            [
                _argument("corpus", help="chbmit, siena or bonn; tusz says how to apply"),
                _local("folder", "where to put it (its name)", nargs="?"),
                _argument("--patients", nargs="+", metavar="ID", help="only these"),
                _argument("--mirror", metavar="URL", help="another address with the same files"),
            ],
        ),
        "inspect": (
            "data",
            "Show what a corpus holds and what is wrong with it.",
            [_path("corpus", "its folder"), marks, as_json],
        ),
        "prepare": (
            "data",
            "Preprocess a corpus into a store.",
            [
                _path("corpus", "its folder"),
                _path("store", "the folder to write"),
                _argument("--recipe", default="eegnet", help="whose preprocessing (eegnet)"),
                settings,
                plugin,
            ],
        ),
        "train": ("training", "Train a model. Run it again to resume.", [recipe, data, out, *job]),
        "crossval": (
            "training",
            "Train one run a fold, so that every patient is tested once.",
            [recipe, data, out, _number("--folds", int, "how many (the recipe's)"), *job],
        ),
        "sweep": (
            "sweep",
            "Try many settings, and keep the best on validation patients.",
            [
                _local("file", "the sweep's TOML file"),
                data,
                out,
                _path(
                    "--target", "what to adapt to, with adapts=RUN", action="append", metavar="DIR"
                ),
                *job,
            ],
        ),
        "adapt": (
            "training",
            "Adapt a run to unlabelled recordings.",
            [
                run,
                _path("--target", folders, action="append", required=True, metavar="DIR"),
                out,
                _path("--data", "the run's data, if it has moved", action="append", metavar="DIR"),
                *job,
            ],
        ),
        "evaluate": (
            "using",
            "Score a run on patients that it has not seen.",
            [
                run,
                data,
                _path("--out", "a folder to keep the result in, for `report`", metavar="DIR"),
                _flag("--include-seen", "score its training and validation patients too"),
                *job[1:],
            ],
        ),
        "detect": (
            "using",
            "Find seizures in recordings.",
            [
                run,
                _path("files", "recordings, or folders of them", nargs="+", metavar="file"),
                _path(
                    "--out", "the folder to write (detections)", default="detections", metavar="DIR"
                ),
                _argument(
                    "--report",
                    action=BooleanOptionalAction,
                    help="write report.html there too, as `pretrained` does unasked",
                ),
                _flag("--probabilities", "write each window's probability too"),
                _number("--threshold", float, "instead of the run's own"),
                _number("--false-alarms-per-day", float, "as on the run's validation recordings"),
                _path(
                    "--background",
                    "seizure-free EEG of your site to keep that rate on; repeat it for several",
                    action="append",
                    metavar="FILE",
                ),
                _path("--events", "events files to give seizure types to", metavar="DIR"),
                _number("--chunk-seconds", float, "signal held at once (600)", default=600.0),
                plugin,
            ],
        ),
        "score": (
            "using",
            "Score detected events by SzCORE's rules.",
            [
                _path("reference", "an events file, a folder of them, or a corpus"),
                _path("hypothesis", "an events file, or a folder of them"),
                marks,
                as_json,
            ],
        ),
        "report": (
            "report",
            "Write one HTML page on a run, cross-validation, sweep or detections.",
            [
                _path("folder", "the result"),
                _path(
                    "--data", "its recordings, if they have moved", action="append", metavar="DIR"
                ),
                _flag("--no-eeg", "keep patients' signals out of the page"),
                plugin,
            ],
        ),
        "check": (
            "check",
            "Check the fast forms on this machine's devices, and time each recipe's step.",
            [
                _argument(
                    "--recipe", action="append", help="time only this one; repeat it for several"
                ),
                _path("--data", f"{folders} (simulated EEG)", action="append", metavar="DIR"),
                _number("--seconds", float, "how long each step is timed (3)", default=3.0),
                settings,
                as_json,
                plugin,
            ],
        ),
        "cache": (
            "cache",
            "List what is kept between runs, or clean it.",
            [
                _flag("--clean", "delete what has gone unused, unless a job is using it"),
                _number("--days", float, "how long it must have gone unused (30)"),
            ],
        ),
        "export": (
            "using",
            "Write a run as a jax.export model, or a store as a TFDS dataset.",
            [
                _path("source", "a run or a store"),
                _path("out", "the folder to write"),
                _argument(
                    "--recipe", default="eegnet", help="whose windows a store gives (eegnet)"
                ),
                settings,
                plugin,
            ],
        ),
    }
