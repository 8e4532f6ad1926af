"""A user's function is translated with torch's own values and derivatives, or it is left to torch."""

import math
import warnings
from dataclasses import dataclass

import numpy as np
import pytest
import torch
from torch.nn import functional

import torchest as te
from tests.estimators import data
from tests.referee import assert_gaussian
from torchest.engine.functions import Function
from torchest.engine.operations import FUNCTIONS
from torchest.engine.program import Job
from torchest.engine.protocol import Filter
from torchest.engine.routes import choose_route
from torchest.engine.setting import watched
from torchest.engine.tracing import rules
from torchest.engine.tracing.recording import Untraceable

BINARY = "atan2", "hypot", "fmod", "pow", "add", "sub", "mul", "div", "remainder", "maximum", "minimum"
TESTS = "eq", "ne", "lt", "le", "gt", "ge"
UNARY = {*FUNCTIONS, "neg", "abs", "rsqrt", "round", "reciprocal", "sign", "sgn", "relu", "sigmoid", "sinc"}


def square(x, u):
    return torch.stack([x, u, x * u])


def definite(x, u):
    return square(x, u) @ square(x, u).T + torch.eye(3, dtype=x.dtype)


def written(x, u):
    out = torch.zeros(2, 3, dtype=x.dtype) + x
    out[0, 1:] = u[:2]
    out[1, 0].fill_(2.5), out[1, 1].zero_(), out[1, 2].fill_(u[0])
    return out.mul_(u)


# Each takes the vectors x and u. The first kind works entry by entry, and is also tried at edges.
ENTRYWISE = {
    **{name: lambda x, u, name=name: getattr(torch, name)(x) for name in sorted(UNARY - set(BINARY))},
    **{name: lambda x, u, name=name: getattr(torch, name)(x, u) for name in BINARY + TESTS},
    **{f"{name} number": lambda x, u, name=name: getattr(x, name)(0.5) for name in BINARY[2:-2] + TESTS},
    **{f"power {p}": lambda x, u, p=p: x**p for p in (-2, -1, -0.5, 0, 1, 2, 3, 4, 1.5)},
    "base": lambda x, u: 2.0**x,
    "alpha": lambda x, u: torch.add(x, u, alpha=3) + torch.sub(x, u, alpha=0.5) + torch.rsub(x, u, alpha=2),
    "rsub": lambda x, u: 1 - x,
    "trunc division": lambda x, u: torch.div(x, u, rounding_mode="trunc"),
    "addc": lambda x, u: torch.addcmul(x, x, u, value=2) + torch.addcdiv(x, u, x, value=3),
    "decimals": lambda x, u: torch.round(x, decimals=1) + torch.round(30 * u, decimals=-1),
    "tenths": lambda x, u: x % 0.1 + u % -0.7,
    "clamp": lambda x, u: x.clamp(-0.5, 1) + x.clamp(min=0) + x.clamp_min(0.5) + x.clamp_max(0.5),
    "finite": lambda x, u: torch.where(x.isnan() | u.isinf(), 1.0, x),
    "logic": lambda x, u: torch.stack(
        [(x > 0) & ~(u > 0), x.logical_and(u), x.logical_or(u), x.logical_not()]
    ),
    "masks": lambda x, u: (x > 0) * u + (x > 0).to(x.dtype) + ((x > 0) * (u > 0)),
    "masked": lambda x, u: x.masked_fill(u > 0, 2.0) + x.masked_fill(u < 0, u[0]),
    "activations": lambda x, u: torch.stack([functional.leaky_relu(x, 0.2), functional.softplus(x, 2, 3)]),
    "detach": lambda x, u: x * x.detach(),
    "extremes": lambda x, u: torch.stack([x.max(), x.min(), x.amax(0), x.amin(0)]),
    "norms": lambda x, u: torch.stack([x.norm(), x.norm(1)]),
}
WHOLE = {
    "silu": lambda x, u: functional.silu(x),
    "sums": lambda x, u: x.sum() + x.mean() + square(x, u).sum(0) + square(x, u).mean(1, True) + x.cumsum(0),
    "products": lambda x, u: x.prod() + square(x, u).prod(1) + square(x, u).trace(),
    "any": lambda x, u: (
        (x > 0).any() * x + (x > 0).all() + (square(x, u) > 0).any(0) + (square(x, u) > 0).all(1)
    ),
    "matmul": lambda x, u: square(x, u) @ x + x @ u + (square(x, u)[None] @ square(u, x)[None])[0],
    "addmm": lambda x, u: torch.addmm(x, square(x, u), square(u, x), beta=2, alpha=3),
    "addmv": lambda x, u: torch.addmv(x, square(x, u), u, beta=0.5),
    "baddbmm": lambda x, u: torch.baddbmm(x, square(x, u)[None], square(u, x)[None]),
    "cross": lambda x, u: torch.linalg.cross(x, u) + torch.linalg.cross(square(x, u), square(u, x), dim=0),
    "solve": lambda x, u: torch.linalg.solve(square(x, u), x.cos()) + torch.linalg.inv(definite(x, u)),
    "triangular": lambda x, u: torch.linalg.solve_triangular(definite(x, u), square(x, u), upper=False),
    "cholesky": lambda x, u: (
        torch.linalg.cholesky(definite(x, u)) + torch.linalg.cholesky(definite(u, x), upper=True)
    ),
    "moves": lambda x, u: torch.cat(
        [x.flip(0), x.roll(1), x.repeat(2), functional.pad(x, (1, 0), value=2.5)]
    ),
    "triangles": lambda x, u: torch.diag(x) + square(x, u).tril(-1) + square(x, u).triu().clone(),
    "indices": lambda x, u: (
        x[[2, 0]] + x.index_select(0, torch.tensor([1, 1])) + x.gather(0, torch.tensor([0, 2]))
    ),
    "written": written,
}
EDGES = 0.0, 0.5, -0.5, 1.0, -1.0, 2.5, math.inf, -math.inf, math.nan


@dataclass(frozen=True)
class Evaluated(Filter):
    def outputs(self, updated, at):
        function, x, u, k = at
        return {"both": function(x, u, k, variables=2)}


def traced(rule, x, u):
    def one(x, u, k):
        return rule(x, u).to(x.dtype).flatten()

    example = x[0], u[0], x.new_zeros(())
    return Function("f", one, (len(one(*example)), 1), example)


def natively(rule, x, u, route="interpreted"):
    """The values, and beside them the Jacobians, at each row of x and u."""
    at = traced(rule, x, u), x.T[:, None, None], u.T[:, None, None], x.new_zeros(1, 1, 1, 1)
    with watched(route) as taken:
        found = choose_route(Job(Evaluated(), at, 1, ("both",))).run()["both"]
    assert taken == [route]
    return found[:, :, 0].permute(2, 0, 1).expand(len(x), -1, -1)


def by_torch(rule, x, u):
    def one(both):
        return rule(*both.split(3)).to(x.dtype).flatten() + 0 * both.detach()[:0].sum()

    rows = torch.cat([x, u], 1)
    return torch.stack([torch.cat([one(row)[:, None], torch.func.jacrev(one)(row)], 1) for row in rows])


def points(seed, dtype, edges):
    rng = np.random.default_rng(seed)
    values = rng.normal(size=(2, 12, 3)) * rng.choice([0.3, 3], size=(12, 1))
    if edges:
        values[:, 4:] = rng.choice(EDGES[:edges], size=(2, 8, 3))
    return torch.tensor(values, dtype=dtype).unbind()


def assert_torchs(found, expected, dtype):
    """Where a value or a derivative is not finite, a series fails, whichever of them it is."""
    tolerance = 1e-10 if dtype == torch.float64 else 2e-3
    np.testing.assert_allclose(found[..., 0], expected[..., 0], tolerance, tolerance / 100)
    regular = expected.isfinite().all(-1).all(-1)
    np.testing.assert_allclose(found[regular], expected[regular], tolerance, tolerance)


@pytest.mark.filterwarnings("ignore:There is a performance drop")
@pytest.mark.parametrize("name", ENTRYWISE | WHOLE)
def test_values_and_derivatives_are_torchs(name):
    rule = (ENTRYWISE | WHOLE)[name]
    for dtype, edges in ((torch.float64, 6), (torch.float64, 9), (torch.float32, 6)):
        x, u = points(len(name) + edges, dtype, edges * (name in ENTRYWISE))
        assert_torchs(natively(rule, x, u), by_torch(rule, x, u), dtype)


@pytest.mark.filterwarnings("ignore:There is a performance drop")
def test_the_unrolled_loop_has_the_same_functions():
    def everything(x, u):
        return torch.cat([rule(x, u).to(x.dtype).flatten()[:1] for rule in ENTRYWISE.values()])

    x, u = points(0, torch.float64, 9)
    np.testing.assert_allclose(
        natively(everything, x, u, "unrolled")[..., 0], by_torch(everything, x, u)[..., 0]
    )


def test_the_cases_cover_every_rule():
    x, u = points(0, torch.float64, 0)
    used = {
        step.function.overloadpacket.__name__.removesuffix("_")
        for rule in (ENTRYWISE | WHOLE).values()
        for step in traced(rule, x, u).record().operations
        if not isinstance(step.function, str)
    }
    assert {name.split(".")[0] for name in rules.RULES} | rules.MOVES <= used


@pytest.mark.parametrize(
    "rule",
    [
        lambda x, u: x * (u.long() & 1),
        lambda x, u: x * ((u > 0) + (u > -1)),
        lambda x, u: x.float() / 3,
        lambda x, u: torch.div(x, u, rounding_mode="floor"),
        lambda x, u: x.norm(3),
        lambda x, u: x.sort().values,
        lambda x, u: x[(u > 0).long()],
    ],
)
def test_what_is_not_translated_in_full_is_left_to_torch(rule):
    x, u = points(0, torch.float64, 0)
    with pytest.raises(Untraceable):
        traced(rule, x, u).inlined()
    model = te.NonlinearModel(
        f=lambda x, b, u, k: 0.1 * x + 0.1 * rule(x, u),
        h=lambda x, b, u, k: x[:2],
        Q=1,
        R=[1e4, 1e4],
        x0=x[0],
        P0=1,
    )
    y = data(2, 12, 0.1)[0]
    with te.compiled(False):
        expected = te.extended_kalman_filter(model, y, u).state
    assert_gaussian(te.extended_kalman_filter(model, y, u).state, expected, 0)
    with warnings.catch_warnings(record=True, action="always") as caught, te.compiled():
        te.extended_kalman_filter(model, y, u), te.extended_kalman_filter(model, y, u)
    assert ["cannot be compiled" in str(warning.message) for warning in caught] == [True]
