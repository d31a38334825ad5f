import functools
import stat
import subprocess

import jax
import numpy as np
import pytest

from jaxsz.ops import convolve
from jaxsz.ops.cpu import library

X = np.arange(6, dtype=np.float32).reshape(1, 6, 1)


def load():
    return library._load(*library._compiler_and_name())


@pytest.fixture
def fresh(monkeypatch, tmp_path):
    """As in a new process with an empty cache."""
    monkeypatch.setattr(library, "_build", functools.cache(library._build.__wrapped__))
    monkeypatch.setenv("JAXSZ_CACHE", str(tmp_path / "cache"))
    monkeypatch.delenv("JAXSZ_KERNELS", raising=False)
    return tmp_path / "cache" / "kernels"


@pytest.fixture
def source(kernels, fresh, monkeypatch, tmp_path):
    """A library that builds in no time, in the place of the real one."""
    path = tmp_path / "sources" / "library.cc"
    path.parent.mkdir()
    path.write_text('extern "C" __attribute__((visibility("default"))) int answer() { return 1; }')
    monkeypatch.setattr(library, "_SOURCES", path.parent)
    return path


@pytest.mark.parametrize("compiler", ["no-such-compiler", "false", "c++ 'unclosed"])
def test_without_a_compiler_layers_work_and_say_why_they_are_slower(
    fresh, monkeypatch, caplog, compiler
):
    monkeypatch.setenv("CXX", compiler)
    assert convolve(X, np.ones((3, 1, 1))).ravel().tolist() == [1, 3, 6, 9, 12, 9]
    assert "could not be built" in caplog.text and "JAXSZ_KERNELS=0" in caplog.text


def test_switched_off_nothing_is_built(fresh, monkeypatch):
    monkeypatch.setenv("JAXSZ_KERNELS", "0")
    assert not library.available(X)
    assert not fresh.exists()


def test_a_build_is_private_and_serves_until_the_source_changes(source, fresh):
    assert load().answer() == 1
    (built,) = fresh.iterdir()
    assert stat.S_IMODE(fresh.stat().st_mode) == 0o700
    first = built.stat().st_ino
    load()
    assert [path.stat().st_ino for path in fresh.iterdir()] == [first]
    source.write_text(source.read_text().replace("1", "2"))
    assert load().answer() == 2


def test_a_damaged_build_is_replaced(source, fresh, monkeypatch):
    monkeypatch.setattr(library, "digest", lambda *_: "name")
    fresh.mkdir(parents=True)
    (built := fresh / "name.so").touch()
    assert load().answer() == 1
    assert built.stat().st_size > 0


def test_a_cache_that_cannot_be_written_is_done_without(source, fresh):
    fresh.parent.write_text("a file in the folder's place")
    assert load().answer() == 1


def test_a_failed_build_leaves_nothing(source, fresh):
    source.write_text("not C++")
    with pytest.raises(subprocess.CalledProcessError):
        load()
    assert not list(fresh.iterdir())


@pytest.mark.parametrize("wrap", [jax.jit, lambda function: function])
def test_a_build_that_fails_after_tracing_leaves_the_work_to_jax(source, caplog, wrap):
    source.write_text("not C++")
    gradient = wrap(jax.grad(lambda kernel: convolve(X, kernel).sum()))(np.ones((3, 1, 1)))
    assert gradient.ravel().tolist() == [10, 15, 15]
    assert library.available(X) and caplog.text.count("could not be built") == 1
