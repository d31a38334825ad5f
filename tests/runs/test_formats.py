"""What earlier releases wrote opens whole and gives the same, and what they offered is there."""

import json
import subprocess
import sys
import zipfile

import numpy as np
import pytest

import jaxsz
from jaxsz.evaluation.predictions import Predictions
from jaxsz.runs.record import FORMAT
from tests.runs import frozen

VERSIONS = range(1, FORMAT + 1)

pytestmark = [pytest.mark.usefixtures("unoptimised"), pytest.mark.xdist_group("frozen")]
every_version = pytest.mark.parametrize("version", VERSIONS)


def each_in(folder):
    runs = [
        (version, run.name)
        for version in VERSIONS
        for run in zipfile.Path(frozen.archive(version), f"{folder}/").iterdir()
    ]
    return pytest.mark.parametrize(("version", "name"), runs)


def thaw(version, name, folder):
    with zipfile.ZipFile(frozen.archive(version)) as archive:
        archive.extractall(
            folder, [n for n in archive.namelist() if f"{n}/".startswith(f"{name}/")]
        )
    return folder / name


def facts(version, name):
    return json.loads(zipfile.Path(frozen.archive(version), name).read_text())


def assert_detects_like(run, finished):
    expected = np.load(finished / frozen.EXPECTED)
    # Signals are rounded to float16, so another machine's last bits can move a sample by a step.
    tolerance = np.ptp(expected) / 50
    assert tolerance > 0
    np.testing.assert_allclose(run.detect(frozen.probe()).probabilities, expected, atol=tolerance)


@each_in("runs")
def test_a_finished_run_detects_as_it_did(version, name, tmp_path):
    run = jaxsz.load(thaw(version, f"runs/{name}", tmp_path))
    assert_detects_like(run, run.path)
    assert Predictions.read(run.path / "predictions.npz").has_events
    assert set(run.metrics["per_patient"]) == set(run.record.patients["test"])


@each_in("unfinished")
def test_an_unfinished_run_goes_on_to_where_it_would_have_ended(version, name, tmp_path, caplog):
    caplog.set_level("INFO", "jaxsz")
    store, folder = thaw(version, "store", tmp_path), thaw(version, f"unfinished/{name}", tmp_path)
    run = jaxsz.train(name, store, folder, facts(version, frozen.REQUESTS)[name])
    assert f"Going on from step {frozen.STOPPED_AT}." in caplog.text
    assert_detects_like(run, thaw(version, f"runs/{name}", tmp_path))


@every_version
def test_a_store_gives_the_samples_that_it_gave_and_stays_as_it_is(version, tmp_path):
    store = thaw(version, "store", tmp_path)
    before = {file: file.read_bytes() for file in store.rglob("*") if file.is_file()}
    expected = np.load(thaw(version, frozen.SAMPLES, tmp_path))
    np.testing.assert_array_equal(frozen.some_windows(store), expected, strict=True)
    assert before == {file: file.read_bytes() for file in before}


@every_version
def test_documented_names_import_without_a_warning(version):
    # In a new process, since a module warns only when it is first imported.
    program = "import pkgutil, sys; list(map(pkgutil.resolve_name, sys.argv[1:]))"
    strict = [f"-Walways:::{module}" for module in ("__main__", "pkgutil", "importlib")]
    command = [sys.executable, *strict, "-c", program, *facts(version, frozen.NAMES)]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert (done.returncode, done.stderr) == (0, "")


@every_version
def test_documented_functions_take_the_arguments_that_they_took(version):
    for name, then in facts(version, frozen.NAMES).items():
        now = frozen.arguments(name)
        by_position = [key for key, (positional, _) in then.items() if positional]
        assert [k for k, (positional, _) in now.items() if positional][: len(by_position)] == (
            by_position
        ), name
        assert then.keys() <= now.keys(), name
        required = [
            {k for k, (_, optional) in each.items() if not optional} for each in (now, then)
        ]
        assert required[0] <= required[1], name


@every_version
def test_commands_take_the_flags_that_they_took(version):
    for command, flags in facts(version, frozen.FLAGS).items():
        assert {"--help"} <= set(flags) <= set(frozen.listed(command)), command
