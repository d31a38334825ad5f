"""One reader a layout, chosen by looking at the folder."""

import posixpath
from collections.abc import Callable, Sequence
from pathlib import Path

from data_pipeline.corpora import bare, bonn, chbmit, manifest, siena, szcore, tusz
from data_pipeline.corpora.folder import Folder, is_recording_or_file, list_beside, list_folder
from data_pipeline.corpora.marks import Marks
from data_pipeline.corpus import SIMULATED_MARKER, STORE_TABLE, Corpus, Entry
from data_pipeline.errors import InputError
from data_pipeline.files import formats
from data_pipeline.files.recording import open_recording
from data_pipeline.problems import brief

__all__ = ["read_corpus"]

_Read = Callable[[Folder, list[str]], list[Entry]]
_DISTRIBUTED: dict[str, tuple[Callable[[Folder], bool], _Read]] = {
    "tusz": (tusz.matches, tusz.read),
    "chbmit": (chbmit.matches, chbmit.read),
    "siena": (siena.matches, siena.read),
    "bids": (szcore.matches, szcore.read),
    "bonn": (bonn.matches, bonn.read),
}
_UNIQUELY_NAMED = ("tusz", "chbmit", "siena")
_ARCHIVES = (".zip", ".tar", ".gz", ".tgz", ".7z")


def read_corpus(path: Path, marks: Sequence[str] = ()) -> Corpus:
    """Lists a corpus's recordings with their patients and seizures.

    Args:
        path: The corpus's folder, a folder within it, a manifest, or one recording.
        marks: What marks mean, each as `TEXT=MEANING`, before the rules of a `marks.csv`.

    Raises:
        InputError: There is no usable recording, or the manifest is faulty or ambiguous.
    """
    problems: list[str] = []
    folder, listing = _look(Path(path), problems)
    reader = Marks(marks)
    if listing:
        layout, entries = "manifest", manifest.read(listing, folder, problems)
    elif part := manifest.read_from_above(folder, problems):
        layout, (listing, entries) = "manifest", part
    else:
        layout, entries = _read_without_manifest(folder, problems, reader)
    if not entries:
        raise InputError(f"{path} has no usable recording. {' '.join(problems[:1])}".strip())
    used = {entry.name for entry in entries}
    if layout != "folder" and (unused := [name for name in folder.signals if name not in used]):
        where = listing.name if listing else f"the {layout} corpus"
        problems.append(f"Left out, as not part of {where}: {', '.join(unused)}.")
    problems += folder.unread(of_any_kind=layout == "folder")
    if layout in _UNIQUELY_NAMED:
        entries = _without_copies(entries, problems)
    return Corpus(
        root=folder.root,
        layout=layout,
        entries=tuple(sorted(entries, key=lambda entry: entry.name)),
        problems=tuple(dict.fromkeys(problems)),
        simulated=_is_simulated(folder, entries),
        has_patient_ids=bare.has_patient_ids(folder) if layout == "folder" else layout != "bonn",
        marks=dict(reader.seen),
    )


def _look(path: Path, problems: list[str]) -> tuple[Folder, Path | None]:
    """The files that a path stands for, and the manifest among them."""
    try:
        if path.is_dir() and not is_recording_or_file(path):
            folder = list_folder(path.resolve(), problems)
            return folder, manifest.find(folder)
        if not path.exists():
            raise InputError(f"{path} does not exist. Give the folder that holds the recordings.")
        root = path.parent.resolve()
        is_archive = path.name.lower().endswith(_ARCHIVES) and not formats.has_reader(path.name)
        if not is_archive and not _may_be_a_manifest(path):
            folder = list_beside(root / path.name)
            if not folder.signals or formats.owner_of(path):
                open_recording(path)  # Its refusal says what the file is.
            return folder, None
    except OSError as error:
        raise InputError(f"{path} cannot be opened: {error.strerror}. Check the path.") from error
    if is_archive:
        raise InputError(f"{path} is an archive. Unpack it, and give the folder.")
    return list_folder(root, problems), root / path.name


def _may_be_a_manifest(path: Path) -> bool:
    if formats.suffix_of(path.name) in (*formats.TEXT_SUFFIXES, ".xls", ".xlsx", ".ods"):
        return True
    if formats.has_reader(path.name) or formats.is_foreign(path.name) or formats.owner_of(path):
        return False
    return b"patient" in formats.first_bytes(path, 4096).replace(b"\0", b"").lower()


def _read_without_manifest(
    folder: Folder, problems: list[str], marks: Marks
) -> tuple[str, list[Entry]]:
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
    if layouts == ["bids"]:
        return "bids", szcore.read(folder, problems, marks.learn_from(folder.root, problems))
    if layouts:
        return layouts[0], _DISTRIBUTED[layouts[0]][1](folder, problems)
    if not folder.signals:
        if STORE_TABLE in folder.names:
            raise InputError(f"{folder.root} is a prepared store. Give the corpus it came from.")
        archives = folder.ending(*_ARCHIVES)
        remedy = f"Unpack {archives[0]} first." if archives else "Give the folder that has them."
        causes = [*problems[-1:], *folder.unread(of_any_kind=True)] or [remedy]
        raise InputError(
            f"{folder.root} holds no recordings (EDF, BDF, a format of MNE's or Bonn's .txt). "
            + " ".join(map(brief, causes))
        )
    return "folder", bare.read(folder, problems, marks.learn_from(folder.root, problems))


def _without_copies(entries: list[Entry], problems: list[str]) -> list[Entry]:
    """A corpus that was fetched twice into one folder would count each seizure twice."""
    kept: dict[str, Entry] = {}
    copies = [
        entry.name
        for entry in sorted(entries, key=lambda entry: entry.events is None)
        if kept.setdefault(entry.path.name.lower(), entry) is not entry
    ]
    if copies:
        problems.append(f"Left out, as second files of the same name: {', '.join(copies)}.")
    return list(kept.values())


def _is_simulated(folder: Folder, entries: list[Entry]) -> bool:
    """Whether any recording lies below a marker, wherever the corpus was entered."""
    parents = {entry.path.parent for entry in entries}
    above = {folder.root, *parents, *(ancestor for path in parents for ancestor in path.parents)}
    return any((path / SIMULATED_MARKER).is_file() for path in above)
