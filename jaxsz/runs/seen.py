"""Which patients of a dataset a run has learnt from."""

from collections.abc import Iterable, Sequence

from data_pipeline.store.table import StoredRecording
from jaxsz.runs.record import Record


def qualified_ids(recordings: Iterable[StoredRecording]) -> set[str]:
    """Patients as "corpus/id", which is how a record names those that it has seen."""
    return {f"{recording.corpus}/{_bare_id(recording)}" for recording in recordings}


def seen_patients(record: Record, recordings: Sequence[StoredRecording]) -> set[str]:
    """Patients with a recording that the run saw, or with the id of a patient that it saw.

    An id counts in any folder, since new recordings of a known patient arrive in new folders.
    Only the corpora that the run was trained on together are known to number their own.
    """
    seen, fingerprints = set(record.seen), set(record.fingerprints)
    corpora = {name.partition("/")[0] for name in seen}
    anywhere = {name.partition("/")[2] for name in seen}
    return {
        recording.patient
        for recording in recordings
        if recording.fingerprint in fingerprints
        or qualified_ids([recording]) <= seen
        or (recording.corpus not in corpora and _bare_id(recording) in anywhere)
    }


def _bare_id(recording: StoredRecording) -> str:
    return recording.patient.removeprefix(f"{recording.corpus}/")
