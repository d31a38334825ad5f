"""Measures the segmenter, tries a configuration, or trains the pretrained weights.

`--data` holds the corpora of docs/data.md. Finished runs in `--out` are reused.
"""

import argparse
import logging
from pathlib import Path

import jaxsz
from experiments.segmenter.shipping import ship
from experiments.segmenter.study import Study
from experiments.segmenter.trial import try_settings
from jaxsz.config.settings import parse_assignments
from jaxsz.parallel.compilation import keep_compiled_programs

TABLES = ("folds", "rivals", "curve", "corpora", "edges", "thresholds", "tuning", "channels")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("job", choices=("measure", "try", "ship"))
    parser.add_argument("settings", nargs="*", metavar="key=value", help="what to try")
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--only", nargs="+", choices=TABLES, default=TABLES)
    parser.add_argument("--seeds", type=int, default=3, choices=range(1, 101), metavar="N")
    options = parser.parse_intermixed_args()
    logging.disable(logging.WARNING)  # Every run would repeat the corpora's problems.
    keep_compiled_programs()
    try:
        if options.job == "try":
            print(try_settings(options.data, options.out, parse_assignments(options.settings)))
        elif options.job == "ship":
            print(f"Wrote {ship(options.data, options.out)}.")
        else:
            study = Study(options.data, options.out, range(options.seeds))
            for name in options.only:
                header, *rows = (f"| {' | '.join(row)} |" for row in getattr(study, name)())
                rule = "|---" * (header.count("|") - 1) + "|"
                print(f"\n{name}\n", header, rule, *rows, sep="\n", flush=True)
    except jaxsz.InputError as error:
        parser.exit(2, f"{error}\n")


main()
