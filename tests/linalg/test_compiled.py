import shutil

import numpy as np
import pytest
import torch

import torchest as te
from tests.referee import assert_gaussian
from torchest.linalg import compiled as compilation


@pytest.fixture
def problem():
    """Enough series with their own Q to go step by step, which is the route that compiles."""
    model = te.LinearModel(A=0.9, C=1, Q=np.linspace(1, 2, 5000)[:, None, None], R=1)
    y = te.simulate(model, 12).y
    y[::3, 5] = np.nan
    compilation._compile.cache_clear()
    yield model, y
    compilation._compile.cache_clear()


@pytest.mark.skipif(not (shutil.which("g++") or shutil.which("clang++")), reason="no C++ compiler")
def test_compiled_steps_give_the_same_results(problem):
    with te.compiled():
        result = te.smooth(*problem)
    assert compilation._compile.cache_info().currsize == 4
    assert_gaussian(result.state, te.smooth(*problem).state, 1e-13)


def test_a_broken_compiler_gives_one_warning_and_the_same_results(problem, monkeypatch):
    def broken(*arguments):
        raise RuntimeError("no compiler")

    monkeypatch.setattr(torch, "compile", lambda step, **options: broken)
    with pytest.warns(te.EstimationWarning, match="run eagerly") as caught, te.compiled():
        results = [te.smooth(*problem) for _ in range(2)]
    assert len(caught) == 1
    assert_gaussian(results[1].state, te.smooth(*problem).state, 0)
