"""One walk over a corpus folder, shared by the readers."""

import os
import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from data_pipeline.errors import InputError
from data_pipeline.files import formats
from data_pipeline.problems import name_some as name_some  # It was released here.

MAX_FILES = 1_000_000

_CASE_FILE = re.compile(r"\w+-summary\.txt|seizures-list-\w+\.txt", re.I)


@dataclass(frozen=True)
class Folder:
    """Files below `root`, as sorted names with forward slashes."""

    root: Path
    names: list[str]

    @cached_property
    def _sorted(self) -> tuple[list[str], list[str]]:
        return formats.sort_files(self.root, self.names)

    @property
    def signals(self) -> list[str]:
        """The recordings, each by the one file that opens it."""
        return self._sorted[0]

    @property
    def others(self) -> list[str]:
        """The files that are no recording that can be read, nor a part of one."""
        return self._sorted[1]

    def unread(self, *, of_any_kind: bool) -> list[str]:
        """Sentences that name the other files which look like recordings, by suffix or by size."""
        by_advice: dict[str, list[str]] = {}
        for name in self.others:
            if formats.is_foreign(name) or (
                of_any_kind and formats.may_be_recording(self.root / name)
            ):
                by_advice.setdefault(formats.advice(name), []).append(name)
        return [
            f"Left out, as in no format that is read: {', '.join(names)}. If it is EEG: {advice}"
            for advice, names in by_advice.items()
        ]

    def ending(self, *suffixes: str) -> list[str]:
        return [name for name in self.names if name.lower().endswith(suffixes)]

    def find(self, name: str) -> str | None:
        """The file of this name, or else the only one that Windows would open for it."""
        matches = self._by_folded_name.get(_fold(name), [])
        if name in matches:
            return name
        return matches[0] if len(matches) == 1 else None

    def absent(self, names: Iterable[str]) -> list[str]:
        """The names that are no file on disk, whether or not they are listed."""
        return [name for name in names if not is_recording_or_file(self.root / name)]

    @cached_property
    def _by_folded_name(self) -> dict[str, list[str]]:
        index: dict[str, list[str]] = {}
        for name in self.names:
            index.setdefault(_fold(name), []).append(name)
        return index


def is_recording_or_file(path: Path) -> bool:
    """Whether it is a file, or a folder that is one recording. Its name may be too long."""
    is_bundle = formats.suffix_of(path.name) in formats.FOLDER_SUFFIXES
    return os.path.exists(path) if is_bundle else os.path.isfile(path)  # noqa: PTH110, PTH113


def _fold(name: str) -> str:
    return unicodedata.normalize("NFC", name).casefold()


def list_beside(recording: Path) -> Folder:
    """Lists one recording, and the files beside it that may annotate it."""
    own = re.sub(r"(_i?eeg)?\.[^.]*$", "", recording.name)
    beside = [
        path.name
        for path in recording.parent.iterdir()
        if path.name.lower().startswith(own.lower()) or _CASE_FILE.fullmatch(path.name)
    ]
    signals, others = formats.sort_files(recording.parent, beside)
    # The files of night_2.edf begin as those of night.edf do.
    longer = tuple(stem for name in signals if len(stem := Path(name).stem) > len(recording.stem))
    names = [name for name in others if name != recording.name and not name.startswith(longer)]
    return Folder(recording.parent, sorted([recording.name, *names]))


def list_folder(root: Path, problems: list[str]) -> Folder:
    """Lists every file that is not hidden."""

    def report(error: OSError) -> None:
        problems.append(f"{error.filename} cannot be listed ({error.strerror}) and was skipped.")

    names: list[str] = []
    seen: set[str] = set()
    for parent, folders, files in os.walk(root, onerror=report, followlinks=True):
        # Links are followed, since corpora are often assembled from them, but only once.
        real = os.path.realpath(parent)
        if real in seen:
            problems.append(f"{parent} leads to a folder that was already read, and was skipped.")
            folders.clear()
            continue
        seen.add(real)
        folders[:] = sorted(name for name in folders if name[0] != "." and name != "__MACOSX")
        bundles = [name for name in folders if formats.suffix_of(name) in formats.FOLDER_SUFFIXES]
        folders[:], files = [name for name in folders if name not in bundles], files + bundles
        prefix = "".join(f"{part}/" for part in Path(parent).parts[len(root.parts) :])
        names += [prefix + name for name in files if name[0] != "."]
        if len(names) + len(seen) > MAX_FILES:
            raise InputError(
                f"{root} holds over {MAX_FILES:,} files, the limit. Give the corpus's own folder."
            )
    listed = Folder(root, sorted(names))
    if not (broken := listed.absent(listed.signals)):
        return listed
    problems.append(
        f"Skipped, as links that lead nowhere: {', '.join(broken)}. "
        "Copy the files themselves, as `rsync -L` or `datalad get` does."
    )
    return Folder(root, sorted(set(names) - set(broken)))
