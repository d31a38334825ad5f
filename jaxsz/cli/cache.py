"""`cache`: what is kept between runs, and giving its space back."""

import time
from argparse import Namespace

from tqdm import tqdm

from data_pipeline.cache import cache_folder
from data_pipeline.errors import InputError
from data_pipeline.store.cleaning import Item, cached_items, clean
from jaxsz.cli.text import printable

_DAY = 24 * 3600
_USUAL_DAYS = 30


def cache(options: Namespace) -> None:
    if options.days is not None and not (options.clean and options.days >= 0):
        raise InputError("--days goes with --clean, and takes 0 or more.")
    lines = []
    if options.clean:
        days = _USUAL_DAYS if options.days is None else options.days
        freed = clean(unused_since=time.time() - days * _DAY)
        lines.append(f"Freed {_size(freed)} that had gone unused for {days:g} day(s).")
    items = cached_items()
    lines.append(f"{cache_folder()} holds {_size(sum(item.size for item in items))}.")
    lines += map(_line, sorted(items, key=lambda item: -item.size))
    print(printable("\n".join(lines)))


def _line(item: Item) -> str:
    used = time.strftime("%Y-%m-%d", time.localtime(item.used))
    return f"  {_size(item.size):>7}  last used {used}  {item.about}"


def _size(size: int) -> str:
    return tqdm.format_sizeof(size, "B") if size >= 1000 else f"{size}B"
