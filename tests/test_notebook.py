import importlib.metadata
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import nbformat
import pytest
from nbclient import NotebookClient

NOTEBOOK = Path(__file__).parents[1] / "experiments" / "colab.ipynb"

# Groups start before single tests, so the notebook does not keep one worker busy at the end.
pytestmark = pytest.mark.xdist_group("notebook")


def code_cells(notebook):
    return [cell for cell in notebook.cells if cell.cell_type == "code"]


@pytest.fixture
def notebook():
    return nbformat.read(NOTEBOOK, as_version=4)


def test_it_is_valid_and_has_no_outputs(notebook):
    nbformat.validate(notebook)
    assert not any(cell.outputs or cell.execution_count for cell in code_cells(notebook))


def test_it_runs_from_top_to_bottom(notebook, tmp_path, monkeypatch):
    for name in ("TMPDIR", "IPYTHONDIR", "JUPYTER_DATA_DIR"):
        monkeypatch.setenv(name, str(tmp_path))
    monkeypatch.delenv("JAX_NUM_CPU_DEVICES")
    monkeypatch.delenv("MPLBACKEND", raising=False)
    checks = """
        assert run.metrics["window"]["auroc"] > 0.8 and mine.metrics["window"]["auroc"] > 0.7
        assert (mine.config.model["name"], adapted.config.loss.name) == ("spectrum", "focal")
        assert saliency.shape == during.shape and jnp.isfinite(saliency).all() and saliency.any()
        assert len(raw.annotations) == len(detection.events) > 0
    """
    notebook.cells.append(nbformat.v4.new_code_cell(checks))
    NotebookClient(notebook, timeout=900, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in code_cells(notebook) for output in cell.outputs]
    assert sum("image/png" in output.get("data", {}) for output in outputs) == 6


@pytest.fixture
def install(notebook, monkeypatch):
    """Runs the install cell with a pip that only records its arguments."""

    def run(*, present, source="", uploaded=None, status=0):
        calls = []

        def pip(command, **_):
            calls.append(command[-1])
            return SimpleNamespace(returncode=status, stderr="no such wheel")

        monkeypatch.setattr(subprocess, "run", pip)
        if not present:
            monkeypatch.setattr(importlib.metadata, "distributions", lambda name: [])
        if uploaded:
            colab = SimpleNamespace(files=SimpleNamespace(upload=lambda: {uploaded: b""}))
            monkeypatch.setitem(sys.modules, "google.colab", colab)
        exec(code_cells(notebook)[0].source.replace('SOURCE = ""', f"SOURCE = {source!r}"), {})
        return calls

    return run


def test_the_install_cell_leaves_an_installed_package_alone(install):
    assert install(present=True, source="other.whl") == []


def test_the_install_cell_takes_what_the_user_gives(install):
    with pytest.raises(RuntimeError, match="Set SOURCE"):
        install(present=False)
    with pytest.raises(RuntimeError, match="no such wheel"):
        install(present=False, source="typo.whl", status=1)
    assert install(present=False, source="my drive/jaxsz") == ["my drive/jaxsz"]
    assert install(present=False, uploaded="jaxsz.whl") == ["jaxsz.whl"]
