"""One reader a layout, chosen by looking at the folder."""

import posixpath
from pathlib import Path

from data_pipeline.corpora import bare, bonn, chbmit, manifest, siena, szcore, tusz
from data_pipeline.corpora.folder import (
    SIGNAL_SUFFIXES,
    Folder,
    list_beside,
    list_folder,
    name_some,
)
from data_pipeline.corpus import SIMULATED_MARKER, STORE_TABLE, Corpus, Entry
from data_pipeline.errors import InputError

__all__ = ["read_corpus"]

_DISTRIBUTED = {
    "tusz": (tusz.matches, tusz.read),
    "chbmit": (chbmit.matches, chbmit.read),
    "siena": (siena.matches, siena.read),
    "bids": (szcore.matches, szcore.read),
    "bonn": (bonn.matches, bonn.read),
}
_UNIQUELY_NAMED = ("tusz", "chbmit", "siena")
_ARCHIVES = (".zip", ".tar", ".gz", ".tgz", ".7z")


def read_corpus(path: Path) -> Corpus:
    """Lists a corpus's recordings with their patients and seizures.

    Args:
        path: The corpus's folder, a folder within it, a manifest, or one recording.

    Raises:
        InputError: There is no usable recording, or the manifest is faulty or ambiguous.
    """
    problems: list[str] = []
    folder, listing = _look(Path(path), problems)
    if listing:
        layout, entries = "manifest", manifest.read(listing, folder, problems)
    elif part := manifest.read_from_above(folder, problems):
        layout, (listing, entries) = "manifest", part
    else:
        layout, entries = _read_without_manifest(folder, problems)
    if not entries:
        raise InputError(f"{path} has no usable recording. {' '.join(problems[:1])}".strip())
    used = {entry.name for entry in entries}
    if layout != "folder" and (unused := [name for name in folder.signals if name not in used]):
        where = listing.name if listing else f"the {layout} corpus"
        problems.append(f"Left out, as not part of {where}: {name_some(unused)}.")
    if layout in _UNIQUELY_NAMED:
        entries = _without_copies(entries, problems)
    return Corpus(
        root=folder.root,
        layout=layout,
        entries=tuple(sorted(entries, key=lambda entry: entry.name)),
        problems=tuple(dict.fromkeys(problems)),
        simulated=_is_simulated(folder, entries),
        has_patient_ids=bare.has_patient_ids(folder) if layout == "folder" else layout != "bonn",
    )


def _look(path: Path, problems: list[str]) -> tuple[Folder, Path | None]:
    """The files that a path stands for, and the manifest among them."""
    try:
        if path.is_dir():
            folder = list_folder(path.resolve(), problems)
            return folder, manifest.find(folder)
        if not path.exists():
            raise InputError(f"{path} does not exist. Give the folder that holds the recordings.")
        root = path.parent.resolve()
        if path.name.lower().endswith(SIGNAL_SUFFIXES):
            return list_beside(root / path.name), None
    except OSError as error:
        raise InputError(f"{path} cannot be opened: {error.strerror}. Check the path.") from error
    if path.name.lower().endswith(_ARCHIVES):
        raise InputError(f"{path} is an archive. Unpack it, and give the folder.")
    return list_folder(root, problems), root / path.name


def _read_without_manifest(folder: Folder, problems: list[str]) -> tuple[str, list[Entry]]:
    for name in folder.ending(".csv", ".tsv", ".txt", ".xlsx", ".xls", ".ods"):
        if posixpath.basename(name).lower() in manifest.FILE_NAMES:
            raise InputError(
                f"{folder.root} has a corpus in a subfolder. "
                f"Give {(folder.root / name).parent} itself, and any other corpus separately."
            )
        if name.lower().startswith("manifest"):
            raise InputError(f"{folder.root / name} is not read. Save it as CSV, as manifest.csv.")
    layouts = [name for name, (matches, _) in _DISTRIBUTED.items() if matches(folder)]
    if len(layouts) > 1:
        raise InputError(
            f"{folder.root} holds several corpora ({', '.join(layouts)}). "
            "Give each one's own folder; --data can be repeated."
        )
    if layouts:
        return layouts[0], _DISTRIBUTED[layouts[0]][1](folder, problems)
    if not folder.signals:
        if STORE_TABLE in folder.names:
            raise InputError(f"{folder.root} is a prepared store. Give the corpus it came from.")
        archives = folder.ending(*_ARCHIVES)
        remedy = f"Unpack {archives[0]} first." if archives else "Give the folder that has them."
        raise InputError(
            f"{folder.root} holds no recordings ({', '.join(SIGNAL_SUFFIXES)} or Bonn's .txt). "
            + (problems[-1] if problems else remedy)
        )
    return "folder", bare.read(folder, problems)


def _without_copies(entries: list[Entry], problems: list[str]) -> list[Entry]:
    """A corpus that was fetched twice into one folder would count each seizure twice."""
    kept: dict[str, Entry] = {}
    copies = [
        entry.name
        for entry in sorted(entries, key=lambda entry: entry.events is None)
        if kept.setdefault(entry.path.name.lower(), entry) is not entry
    ]
    if copies:
        problems.append(f"Left out, as second files of the same name: {name_some(copies)}.")
    return list(kept.values())


def _is_simulated(folder: Folder, entries: list[Entry]) -> bool:
    """Whether any recording lies below a marker, wherever the corpus was entered."""
    parents = {entry.path.parent for entry in entries}
    above = {folder.root, *parents, *(ancestor for path in parents for ancestor in path.parents)}
    return any((path / SIMULATED_MARKER).is_file() for path in above)
