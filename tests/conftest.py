import importlib.metadata
import os
import shutil
from pathlib import Path

import numpy as np
import pytest

from jaxsz.parallel.memory import keep_freed_memory

keep_freed_memory()
os.environ.setdefault("JAX_PLATFORMS", "cpu")
os.environ.setdefault("JAX_NUM_CPU_DEVICES", "8")
os.environ.setdefault("NO_GCE_CHECK", "true")
# Most of the tests' time is compilation, which these flags cut to a third. XLA aborts on a flag
# that it does not know, so they are set for the tested version only.
if importlib.metadata.version("jaxlib").startswith("0.10."):
    os.environ.setdefault(
        "XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false --xla_backend_optimization_level=1"
    )


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory):
    """Keeps prepared stores and compiled programs out of the user's cache."""
    os.environ["JAXSZ_CACHE"] = str(tmp_path_factory.mktemp("cache"))


@pytest.fixture
def unoptimised():
    """Compiles several times faster, for programs that run only a few times."""
    import jax

    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", False)


@pytest.fixture
def kernels(monkeypatch):
    """The CPU kernels are in use. Where there is a compiler, they must build."""
    from jaxsz.native import library

    if not (os.environ.get("CI") or os.environ.get("CXX") or shutil.which("c++")):
        pytest.skip("the CPU kernels need a C++ compiler")
    monkeypatch.delenv("JAXSZ_KERNELS", raising=False)
    assert library.available(np.ones(1, np.float32))


@pytest.fixture
def no_kernels(monkeypatch):
    monkeypatch.setenv("JAXSZ_KERNELS", "0")


@pytest.fixture(params=["kernels", "no_kernels"])
def both_forms(request):
    request.getfixturevalue(request.param)


@pytest.fixture(scope="session")
def real_data():
    """The folder of real EEG that JAXSZ_TEST_DATA names. CI must have it."""
    folder = os.environ.get("JAXSZ_TEST_DATA")
    if folder and Path(folder).is_dir():
        return Path(folder)
    if os.environ.get("CI"):
        pytest.fail("CI must set JAXSZ_TEST_DATA to the folder of real EEG")
    pytest.skip("set JAXSZ_TEST_DATA to the folder of real EEG")


@pytest.fixture(scope="session")
def corpus(tmp_path_factory):
    """Six simulated patients of three minutes each."""
    from data_pipeline.simulate import write_corpus

    folder = tmp_path_factory.mktemp("data") / "ward"
    write_corpus(folder, patients=6, recordings=1, minutes=3, sfreq=128)
    return folder


@pytest.fixture(scope="session")
def quick():
    """Settings with which `tie-eegnet-small` trains in a second."""
    return {
        "task": "detection",
        "montage": "FP1-F7,T3-T5,FP2-F8,T4-T6",
        "data.sfreq": 64,
        "train.steps": 30,
        "train.eval_every": 10,
        "train.batch_size": 16,
        "train.devices": 1,
    }


@pytest.fixture(scope="session")
def trained(corpus, quick, tmp_path_factory):
    """A finished run, which tests must leave as it is."""
    import jaxsz

    return jaxsz.train("tie-eegnet-small", corpus, tmp_path_factory.mktemp("trained"), quick)
