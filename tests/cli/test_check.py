"""`jaxsz check`, on a few of its cases and on all eight devices."""

import json

import jax.numpy as jnp
import pytest

from jaxsz.checks.cases import CASES
from jaxsz.cli import check, main
from jaxsz.ops.cpu import activations

QUICK = ["--recipe", "detector", "--seconds", "0", "montage=FP1-F7,T3-T5"]


@pytest.fixture(autouse=True)
def few_cases(monkeypatch):
    few = ("elu", "power_spectra/log", "convolve/pointwise")
    monkeypatch.setattr(check, "CASES", {name: CASES[name] for name in few})


def test_it_names_the_devices_and_times_a_step_without_any_data(capsys):
    assert main(["check", *QUICK, "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert "8 × cpu" in found["machine"] and found["data"] == "simulated"
    errors = {form["name"]: form["error"] for form in found["forms"] if form["agrees"]}
    assert len(errors) == 3 and 0 < errors["power_spectra/log"] < 2e-5
    (step,) = found["steps"]
    assert (step["recipe"], step["devices"], step["batch_size"]) == ("detector", 8, 32)
    assert 0 <= step["waiting"] <= 1


@pytest.mark.parametrize("wrong", [lambda x: jnp.maximum(x, -1), lambda x: x * jnp.nan])
def test_a_wrong_form_is_named_and_fails_the_command(corpus, monkeypatch, capsys, wrong):
    monkeypatch.setattr(activations, "elu", wrong)
    with pytest.raises(SystemExit, match="1"):
        main(["check", *QUICK, "--data", str(corpus)])
    printed = capsys.readouterr().out
    assert "**`elu` differs**" in printed and "| `detector` | 1 | 32 | 8 |" in printed


def test_a_baseline_is_refused(capsys):
    assert main(["check", "--recipe", "trees"]) == 2
    assert "no step to time" in capsys.readouterr().err
