import gc
import importlib.metadata
import os
import random
import shutil
import sys
import threading
from pathlib import Path

import numpy as np
import pytest

from jaxsz.parallel.process import tune_for_training

os.environ.setdefault("JAX_PLATFORMS", "cpu")
os.environ.setdefault("JAX_NUM_CPU_DEVICES", "8")
os.environ.setdefault("NO_GCE_CHECK", "true")
# Most of the tests' time is compilation, which these flags cut to a third. XLA aborts on a flag
# that it does not know, so they are set for the tested version only.
if importlib.metadata.version("jaxlib").startswith("0.10."):
    os.environ.setdefault(
        "XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false --xla_backend_optimization_level=1"
    )
tune_for_training()


def pytest_addoption(parser):
    parser.addoption("--shuffle", type=int, metavar="SEED", help="run the tests in a random order")


def pytest_configure(config):
    if config.option.shuffle is not None:
        config.option.loadscopereorder = False  # xdist would sort its groups by size again.


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    """Shuffles folders, their files and each file's tests, so that a fixture is still made once."""
    if (seed := config.option.shuffle) is not None:
        items.sort(
            key=lambda item: [random.Random(f"{seed}{n.nodeid}").random() for n in item.listchain()]
        )


def pytest_collection_finish():
    # Tracing makes so many objects that looking for cycles would take a twelfth of the time.
    gc.freeze()


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory, request):
    """A new cache in place of the user's, which all workers and their subprocesses share."""
    base = tmp_path_factory.getbasetemp()
    is_worker = hasattr(request.config, "workerinput")
    os.environ["JAXSZ_CACHE"] = str((base.parent if is_worker else base) / "cache")
    if "jax" in sys.modules:  # Or else the first test that trains would choose where programs go.
        from jaxsz.parallel.compilation import keep_compiled_programs

        keep_compiled_programs()


@pytest.fixture(autouse=True)
def nothing_left_behind():
    """Forgets the models and losses that a test registers, and fails it if it leaves a stream."""
    registries = [
        vars(sys.modules[module])[name]
        for module, name in (("jaxsz.models.registry", "_MODELS"), ("jaxsz.losses", "_registered"))
        if module in sys.modules
    ]
    copies, threads = list(map(dict, registries)), set(threading.enumerate())
    yield
    for registry, copy in zip(registries, copies, strict=True):
        registry.clear()
        registry.update(copy)
    left = [t.name for t in set(threading.enumerate()) - threads if t.name.startswith("batches")]
    assert not left, "a stream of batches is still open"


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
    from jaxsz.ops.cpu import library

    if not (os.environ.get("CI") or os.environ.get("CXX") or shutil.which("c++")):
        pytest.skip("the CPU kernels need a C++ compiler")
    monkeypatch.delenv("JAXSZ_KERNELS", raising=False)
    assert library.available(np.ones(1, np.float32)) and not library.has_failed()


@pytest.fixture
def no_kernels(monkeypatch):
    monkeypatch.setenv("JAXSZ_KERNELS", "0")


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
