import mmap

import pytest

from data_pipeline.store import slices


@pytest.mark.parametrize(("limit", "value"), [("_MOST_MAPS", 3), ("_MOST_MAPPED_BYTES", 350)])
def test_files_past_the_limits_are_read_without_a_map(tmp_path, monkeypatch, limit, value):
    monkeypatch.setattr(slices, limit, value)
    for number in range(9):
        (tmp_path / str(number)).write_bytes(bytes(range(number, number + 100)))
    files = slices.Slices([str(tmp_path / str(number)) for number in range(9)])
    for start in (0, 60):
        parts = [files.read(number, start, 40) for number in range(9)]
        assert [list(part) for part in parts] == [
            list(range(number + start, number + start + 40)) for number in range(9)
        ]
        assert [isinstance(part.obj, mmap.mmap) for part in parts] == [True] * 3 + [False] * 6
    for number in (0, 8):
        with pytest.raises(OSError, match="cut short"):
            files.read(number, 61, 40)
