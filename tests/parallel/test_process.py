import os

import pytest

from jaxsz.parallel.process import tune_for_training

NO_UNROLLING = (
    "--xla_backend_extra_options=xla_cpu_disable_loop_unrolling=1,"
    "-force-vector-interleave=1,-enable-epilogue-vectorization=false"
)


@pytest.mark.parametrize(
    ("platform", "flags", "added"),
    [
        ("cpu", "", True),
        ("cpu", "--xla_dump_to=dump", True),
        ("cpu", "--xla_backend_extra_options=mine", False),
        ("cpu", "flags.txt", False),
        ("cuda", "", False),
    ],
)
def test_only_a_cpu_gets_our_flag_and_the_users_own_stay(monkeypatch, platform, flags, added):
    monkeypatch.setenv("JAX_PLATFORMS", platform)
    monkeypatch.setenv("XLA_FLAGS", flags)
    tune_for_training()
    assert os.environ["XLA_FLAGS"].split() == [NO_UNROLLING] * added + flags.split()
