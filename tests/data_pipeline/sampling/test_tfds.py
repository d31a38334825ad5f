import os
import shutil
from types import SimpleNamespace

import numpy as np
import pytest

from data_pipeline.errors import InputError
from data_pipeline.sampling.batches import BatchPlan
from data_pipeline.sampling.tasks import DETECTION, label_windows
from data_pipeline.sampling.tensorflow_setup import tensorflow_datasets
from data_pipeline.sampling.tfds import export_dataset
from data_pipeline.signal.windows import Windowing
from data_pipeline.store import tfds_reader
from tests.data_pipeline.edf_files import ELECTRODES, eeg, everything, opened, write_edf

WINDOWING = Windowing(4, 2)
MANIFEST = """file,patient,onset,duration,label,split
a.edf,007,6,6,absz,train
b.edf,ü,,,,test
c.edf,c,,,,validation
d.edf,d,52,4,cpsz,train
"""


@pytest.fixture(scope="module")
def dataset(tmp_path_factory):
    """With a missing channel, a gap, ends that no window covers, and a file without a window."""
    folder = tmp_path_factory.mktemp("corpora") / "Ward 7"
    write_edf(folder / "a.edf", eeg(21, 0))
    write_edf(folder / "b.edf", eeg(11, 1, electrodes=ELECTRODES[:-1]))
    write_edf(folder / "c.edf", eeg(3, 2))
    write_edf(folder / "d.edf", eeg(20, 3), stamps=[*range(9), *range(50, 61)], reserved="EDF+D")
    (folder / "manifest.csv").write_text(MANIFEST, "utf-8")
    return opened(folder)


@pytest.fixture(scope="module")
def exported(dataset, tmp_path_factory):
    out = tmp_path_factory.mktemp("exports") / "out"
    assert export_dataset(dataset, WINDOWING, out) == 20
    return out.rename(out.with_name("moved"))


def test_tfds_reads_it_alone(dataset, exported):
    tfds = tensorflow_datasets()
    builder = tfds.builder_from_directory(exported)
    splits = {name: (s.num_examples, s.num_shards) for name, s in builder.info.splits.items()}
    assert splits == {"train": (16, 4), "test": (4, 4)}
    in_order = tfds.ReadConfig(interleave_cycle_length=1)
    found = tfds.as_numpy(builder.as_dataset("train+test", batch_size=-1, read_config=in_order))
    windows = dataset.windows(WINDOWING)
    windows = windows.select(np.argsort(windows.recording == 1, kind="stable"))
    signals, masks = windows.gather(slice(None))
    np.testing.assert_array_equal(found["eeg"], signals, strict=True)
    np.testing.assert_array_equal(found["mask"], masks)
    np.testing.assert_array_equal(found["onset"], windows.onset)
    assert found["label"].tolist() == label_windows(windows, dataset.recordings, DETECTION).tolist()
    assert found["patient"].tolist() == [b"007"] * 9 + [b"d"] * 7 + ["ü".encode()] * 4
    assert set(found["seizure_type"][found["label"] == 1]) == {b"absz", b"cpsz"}


@pytest.mark.parametrize("written", [(4, 2), (4, 4, 3, 1), (1, 2.5)])
def test_any_windows_come_back_as_from_the_store(dataset, tmp_path, written):
    export_dataset(dataset, Windowing(*written), tmp_path)
    back = opened(tmp_path)
    for asked in (written, (4, 2), (0.5, 0.3), (9, 1, 12, 2), (3, 3)):
        windowing = Windowing(*asked)
        assert np.array_equal(everything(back, windowing), everything(dataset, windowing))
    for ours, theirs in zip(back.recordings, dataset.recordings, strict=True):
        assert vars(ours) == vars(theirs) | {"shard": ""}


def test_a_host_reads_its_own_windows_alone(exported, monkeypatch):
    sizes, read = [], tfds_reader.ExportReader._run

    def counted(*arguments):
        run = read(*arguments)
        sizes.append(len(run))
        return run

    monkeypatch.setattr(tfds_reader.ExportReader, "_run", counted)
    dataset = opened(exported)
    windows = dataset.windows(WINDOWING)
    plan = BatchPlan(label_windows(windows, dataset.recordings, DETECTION), 8, seed=0)
    signals, _ = windows.gather(plan.rows(3, host=1, hosts=4))
    assert sum(sizes) == signals.nbytes == 2 * 512 * 18 * 2


def test_an_unfinished_export_is_refused_and_can_be_made_again(dataset, exported, tmp_path):
    out = shutil.copytree(exported, tmp_path / "out")
    (out / tfds_reader.TABLE).unlink()
    with pytest.raises(InputError, match="unfinished"):
        opened(out)
    export_dataset(dataset, Windowing(8, 8), out)
    assert tensorflow_datasets().builder_from_directory(out).info.splits.total_num_examples == 5


def test_a_shard_cut_short_is_refused(exported, tmp_path):
    out = shutil.copytree(exported, tmp_path / "out")
    os.truncate(next(out.glob("*.tfrecord*")), 1000)
    with pytest.raises(InputError, match=r"damaged: .*tfrecord.* has changed"):
        opened(out)


def test_nothing_is_overwritten(dataset, exported, tmp_path):
    (tmp_path / "dataset_info.json").write_text("{}")
    for out in (exported, tmp_path):
        with pytest.raises(InputError, match="already holds files"):
            export_dataset(dataset, WINDOWING, out)


def test_no_room_and_no_window_are_refused(dataset, tmp_path, monkeypatch):
    with pytest.raises(InputError, match="no window of 60 s"):
        export_dataset(dataset, Windowing(60, 60), tmp_path)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=1000))
    with pytest.raises(InputError, match="too full"):
        export_dataset(dataset, WINDOWING, tmp_path)
