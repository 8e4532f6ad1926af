"""Runs every cell of the manual's grid of verbs by kinds of model.

One linear system is written as each kind. Wherever a verb takes it, the results must be the linear model's.
"""

import math
import re
from functools import cache
from pathlib import Path

import pytest
import torch

import torchest as te
from tests.referee import assert_close

PAGE = (Path(__file__).parents[1] / "docs/choosing.md").read_text(encoding="utf-8")
HEADER, _, *ROWS = (
    [cell.strip(" `") for cell in line.strip("|").split("|")]
    for line in re.search(r"^\| Verb .*?(\n\n|\Z)", PAGE, re.MULTILINE | re.DOTALL)[0].strip().splitlines()
)
CELLS = [(verb, kind, cell) for verb, *cells in ROWS for kind, cell in zip(HEADER[1:], cells, strict=True)]
A = 0.8
INTENSITY = -2 * math.log(A) / (1 - A**2)  # for a variance of 1 in each step


def model_of(kind, R=0.5):
    rest = {"R": R, "x0": 0.5, "P0": 2}
    if kind == "ContinuousModel":
        return te.ContinuousModel(A=math.log(A), C=1, Q=INTENSITY, dt=1, **rest)
    if kind == "NonlinearModel":
        return te.NonlinearModel(f=lambda x, b, u, k: A * x, h=lambda x, b, u, k: x, Q=1, **rest)
    if kind == "DescriptorModel":
        return te.DescriptorModel(E=2, A=2 * A, G=2, C=1, Q=1, **rest)
    return te.LinearModel(A=A, C=1, Q=1, **rest)


def moments(*estimates):
    return [part for estimate in estimates for part in (estimate.mean, estimate.cov)]


def run(verb, kind):
    """Some tensors of the result."""
    model, name = model_of(kind), verb.partition("(")[0]
    by_autocovariances = "als" in name or (name == "estimate_noise" and kind in HEADER[1:3])
    steps = 32 if by_autocovariances or "robust" in verb else 12
    y = te.simulate(model_of("LinearModel"), steps, seed=3).y
    y[5] = math.nan
    options = {"robust": True} if "robust" in verb else {}
    if options or name == "detect_faults":
        y[9] += 30
    function = getattr(te, name)
    if name == "simulate":
        return [function(model, steps, seed=0).y]
    if name == "OnlineFilter":
        online = function(model, **options)
        return [*moments(*map(online.step, y)), online.log_likelihood]
    if name == "sample_states":
        return [function(model, y, draws=3)]
    if name == "imm_filter":
        result = function([model, model], y, transition=[[0.9, 0.1], [0.3, 0.7]])
        return [*moments(result.state), result.log_likelihood]
    if name == "fit":
        result = function(lambda r: model_of(kind, r), y, start={"r": 1}, **options)
        return [result.parameters["r"], result.log_likelihood]
    if name == "cramer_rao_bound":
        return [function(model, steps).R]
    if name == "steady_state":
        return [function(model).gain]
    if name in ("estimate_noise", "maximum_likelihood", "als", "als_sdp", "ials"):
        options |= {"lags": 3} if "als" in name else {}
        return [function(model, y, structure={"Q": "fixed"}, **options).R]
    options |= {"forecast": {"steps": 2}, "smooth_noise_at": {"step": 3}}.get(name, {})
    result = function(model, y, **options)
    if name == "diagnose":
        return [result.nis, result.p_value]
    if name == "detect_faults":
        return [torch.tensor([[event.step, event.size] for event in result.events])]
    if name.endswith("_filter") and name != "smooth_two_filter":
        return [*moments(getattr(result, "filtered", None) or result.state), result.log_likelihood]
    return moments(*(getattr(result, x) for x in ("state", "process", "measurement") if hasattr(result, x)))


@cache
def linear_result(verb):
    return run(verb, "LinearModel")


@pytest.mark.parametrize(("verb", "kind", "cell"), CELLS, ids=[f"{verb}-{kind}" for verb, kind, _ in CELLS])
def test_cell(verb, kind, cell):
    name = verb.partition("(")[0]
    if cell == "-":
        with pytest.raises(te.InputError, match=rf"^{name} .* a {kind}[.,] \w.*\. .*[Uu]se \w+"):
            run(verb, kind)
        return
    reference = re.sub(r"^(descriptor|imm|separate_bias|\w+_kalman)_filter", "kalman_filter", verb)
    if kind in ("DescriptorModel", "NonlinearModel"):
        reference = reference.replace("estimate_noise", "maximum_likelihood")
    searches = name in ("fit", "estimate_noise", "maximum_likelihood")
    expected = linear_result(reference)
    for found, wanted in zip(run(verb, kind), expected, strict=True):
        assert found.numel() and found.isfinite().all()
        assert_close(found, wanted, 1e-3 if searches else 1e-9)


def test_every_estimator_has_a_row():
    others = {"add_channel", "allan_deviation", "compiled", "discretize", "export_c", "identify"}
    others |= {"arma", "gauss_markov", "power_law", "regression", "structural"}
    verbs = {name for name in te.__all__ if name.islower()} - others | {"OnlineFilter"}
    assert verbs == {verb.partition("(")[0] for verb, _, _ in CELLS}
