import cvxpy
import numpy as np
import pytest
import torch

from torchest.identification.solvers.semidefinite import fit_in_cone
from torchest.identification.structure import parse_structure

PRIOR = torch.eye(5, dtype=torch.float64)[None] + 0.2


def random_fits(structure, runs, seed):
    generator = torch.Generator().manual_seed(seed)
    k = structure.unknowns
    design = torch.randn(runs, k + 2, k, generator=generator, dtype=torch.float64)
    design = design * torch.randn(runs, 1, k, generator=generator, dtype=torch.float64).exp()
    return design, torch.randn(runs, k, generator=generator, dtype=torch.float64)


def solve(structure, design, centre, barrier):
    inside = structure.extract(PRIOR).expand_as(centre)
    barriers = torch.full((len(centre),), barrier, dtype=torch.float64)
    return fit_in_cone(structure, design.mT @ design, centre, barriers, inside)


@pytest.mark.parametrize(
    "option",
    ["diagonal", "full", {"Q": "full", "R": "full", "S": "full"}, {"Q": [True, False, True], "R": "fixed"}],
)
def test_small_barrier_gives_the_semidefinite_fit(option):
    structure = parse_structure(option, PRIOR if isinstance(option, dict) else PRIOR.round(), 3)
    design, centre = random_fits(structure, 4, seed=0)
    theta, _ = solve(structure, design, centre, 1e-10)
    for run in range(4):
        x = cvxpy.Variable(structure.unknowns)
        W = structure.fixed[0].numpy() + sum(x[i] * E for i, E in enumerate(structure.basis.numpy()))
        cost = cvxpy.sum_squares(design[run].numpy() @ (x - centre[run].numpy()))
        cvxpy.Problem(cvxpy.Minimize(cost), [W >> 0]).solve(solver="SCS", eps=1e-10)
        np.testing.assert_allclose(theta[run], x.value, atol=1e-6)


@pytest.mark.parametrize("option", ["diagonal", "full"])
@pytest.mark.parametrize("barrier", [1.0, 1e-3, 1e-7])
def test_every_run_reaches_a_stationary_point_inside_the_cone(option, barrier):
    structure = parse_structure(option, PRIOR.round(), 3)
    design, centre = random_fits(structure, 300, seed=1)
    theta, solved = solve(structure, design, centre, barrier)
    W = structure.assemble(theta)
    assert solved.all()
    assert (torch.linalg.eigvalsh(W) > 0).all()
    slope = torch.einsum("bri,brj,bj->bi", design, design, theta - centre)
    push = barrier * structure.inner(torch.linalg.inv(W))
    assert ((slope - push).norm(dim=-1) < 1e-4 * push.norm(dim=-1) + 1e-9).all()
