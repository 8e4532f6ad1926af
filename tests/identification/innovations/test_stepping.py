import pytest
import torch

import torchest as te
from tests.referee import assert_close
from torchest.filters.linear.forward import forward_pass
from torchest.filters.linear.preparation import prepare
from torchest.identification.innovations.stepping import search_pass
from torchest.linalg.timeline import aligned


@pytest.mark.parametrize(("states", "sensors", "series", "P0"), [(2, 1, 70, 1), (8, 2, 3, float("inf"))])
def test_a_searchs_pass_has_the_filters_innovations(states, sensors, series, P0):
    generator = torch.Generator().manual_seed(0)

    def draw(*shape):
        return torch.randn(series, *shape, generator=generator, dtype=torch.float64)

    matrices = {"A": draw(states, states) / states, "B": draw(states, 1), "C": draw(sensors, states)}
    model = te.LinearModel(**matrices, Q=1, R=2, S=draw(states, sensors) / 10, x0=draw(states), P0=P0)
    problem = prepare(model, draw(100, sensors), draw(100, 1), "test")
    lean, whole = search_pass(problem), forward_pass(problem)
    assert lean.update.cov.numel() == 0
    assert_close(lean.means.z, whole.means.z)
    assert_close(*aligned((lean.update.U, whole.update.U)))
