"""One trial substep of a continuous-time model's differential equation, with an estimate of its error.

The linear part of f is integrated exactly, so a stiff system needs no short steps, and a linear one needs a
single step. The rest is left to Krogstad's exponential Runge-Kutta method (2005), of order four. The
transition matrix and the noise follow the Jacobian along the path, by the commutator-free Magnus method of
Blanes and Moan (2006).
"""

import math
from typing import Any, NamedTuple

import torch

from torchest.engine.matrix import (
    Matrix,
    identity,
    maximum,
    minimum,
    placed,
    sandwich,
    symmetric,
    where,
)
from torchest.models.discretize import Rates, exponential

# A substep's error in a state may be this share of its deviation, but within these shares of its size.
_OF_DEVIATION, _OF_SIZE = 1e-5, (1e-10, 1e-6)
# The share of a covariance that may depend on how the Jacobian changes within a substep.
_OF_COVARIANCE = 3e-3
_ROUNDINGS = 16
# With a norm of at most 1/2, this many terms of a series reach float64 rounding.
_TERMS = 15


class Equation(NamedTuple):
    """`dx/dt = f(x, b, u, k) + G w` for columns that have the `biases` appended, which stay constant.

    `mean` and `cov` are those of w if G is a function, and of G w if G is None.
    """

    f: Any
    G: Any
    mean: Matrix | None
    cov: Matrix
    u: Matrix | None
    k: Matrix
    biases: int
    dtype: torch.dtype

    def _arguments(self, points: Matrix) -> tuple[Any, ...]:
        # NaN could make a table look-up raise, and end the batch.
        points, states = where(points.isnan(), 0, points), points.rows - self.biases
        return points[:states], points[states:] if self.biases else None, self.u, self.k

    def derivative(self, points: Matrix) -> Matrix:
        arguments = self._arguments(points)
        value = self.f(*arguments)
        if self.mean is not None:
            value = value + through_G(self.G, arguments[0], self.k, self.mean)
        return placed(value, 0, 0, points.shape)

    def tangent(self, point: Matrix) -> tuple[Matrix, Matrix]:
        """The Jacobian, and the intensity of G w."""
        arguments, square = self._arguments(point), (point.rows, point.rows)
        jacobian = self.f(*arguments, variables=2 if self.biases else 1)[:, 1:]
        noise = self.cov if self.G is None else sandwich(self.G(arguments[0], self.k), self.cov)
        return placed(jacobian, 0, 0, square), placed(noise, 0, 0, square)


def columns_of_G(G: Any, x: Matrix, k: Matrix) -> list[Matrix]:
    """For each noise, its column of the function G at each column of x."""
    values, count = G(x, k), x.shape[1]
    return [values[:, start : start + count] for start in range(0, values.shape[1], count)]


def through_G(G: Any, x: Matrix, k: Matrix, w: Matrix) -> Matrix:
    """G w at each column of x, for a function G. If G is None, w is that already."""
    return w if G is None else sum((own * w[j] for j, own in enumerate(columns_of_G(G, x, k))), x.like(0))


class Moved(NamedTuple):
    """Points after some time. `A` is the first one's derivative by its start, and `noise` is from w."""

    points: Matrix
    A: Matrix
    noise: Matrix

    @staticmethod
    def not_yet(points: Matrix) -> "Moved":
        eye = identity(points.rows, points)
        return Moved(points, eye, points.like(0).expand(*eye.shape))


class Trial(NamedTuple):
    """It is good enough if `shrink`, the factor by which its length is too great, is at most 1.

    It also needs `doublings`, as `discretize.exponential` does.
    """

    moved: Moved
    shrink: Matrix
    doublings: Matrix


class _Phi(NamedTuple):
    """The functions phi of exponential integrators, of J times a step. `change` is exp(J h) - I."""

    change: Matrix
    first: Matrix
    second: Matrix
    third: Matrix

    def doubled(self) -> "_Phi":
        E, first, second, third = self
        return _Phi(
            E @ E + 2 * E,
            first + E @ first * 0.5,
            (E @ second + 2 * second + first) * 0.25,
            (E @ third + 2 * third + second + first * 0.5) * 0.125,
        )


def _rate(J: Matrix) -> Matrix:
    """The eighth root of the norm of |J|^8, which hardly depends on the units of the states."""
    power, rate = abs(J).detach(), J.like(1)
    for root in (1, 2, 4, 8):
        norm = power.sum(1).max()
        rate, power = rate * norm.apply("pow", 1 / root), power / where(norm > 0, norm, 1)
        power = power @ power
    return rate


def _halvings(rate: Matrix, h: Matrix) -> Matrix:
    return maximum((2 * rate * h).apply("log2").apply("ceil"), 0).detach()


def _phi(J: Matrix, h: Matrix, halvings: Matrix, doublings: int) -> _Phi:
    Z, eye = J * (h / h.like(2).apply("pow", halvings)), identity(J.rows, J)
    series = eye
    for term in range(_TERMS + J.rows, 3, -1):
        series = eye + Z @ series * (1 / term)
    second = eye * 0.5 + Z @ series * (1 / 6)
    first = eye + Z @ second
    phi = _Phi(Z @ first, first, second, series * (1 / 6))
    for doubling in range(doublings):
        phi = _Phi(*(where(halvings > doubling, *pair) for pair in zip(phi.doubled(), phi, strict=True)))
    return phi


def _runge_kutta(equation: Equation, x: Matrix, J: Matrix, h: Matrix, half: _Phi, whole: _Phi) -> Matrix:
    slope = equation.derivative(x)

    def remainder(change: Matrix) -> Matrix:
        return equation.derivative(x + change) - slope - J @ change

    halfway, linear = half.first @ slope * (h * 0.5), whole.first @ slope * h
    second = remainder(halfway)
    third = remainder(halfway + half.second @ second * h)
    fourth = remainder(linear + whole.second @ third * (2 * h))
    middle = second + third
    return x + (linear + (whole.second @ (2 * middle - fourth) + whole.third @ (fourth - middle) * 4) * h)


def substep(equation: Equation, moved: Moved, P: Matrix, h: Matrix, doublings: int) -> Trial:
    """Move on by the time h. P is the covariance at the start, and gives the scale of the errors."""
    x, (J, noise) = moved.points, equation.tangent(moved.points[:, 0])
    halvings = _halvings(_rate(J), h * 0.25)
    quarter = _phi(J, h * 0.25, halvings, doublings)
    half = quarter.doubled()
    whole = half.doubled()
    # Two half steps have a sixteenth of the error of a whole one, which measures and removes it.
    middle = _runge_kutta(equation, x, J, h * 0.5, quarter, half)
    end = _runge_kutta(equation, middle, J, h * 0.5, quarter, half)
    error = (end - _runge_kutta(equation, x, J, h, half, whole)) * (1 / 15)

    (J_middle, noise_middle), (J_end, noise_end) = (equation.tangent(own[:, 0]) for own in (middle, end))
    rising, falling = J_end - J_middle, J - J_middle
    Js = J_middle + (3 * falling - rising) * (1 / 6), J_middle + (3 * rising - falling) * (1 / 6)
    rate = _rate(maximum(abs(Js[0]), abs(Js[1])))
    (A1, Q1, _), (A2, Q2, _) = (
        exponential(Rates(own, (at_edge + 2 * noise_middle) * (1 / 3), None, rate), h * 0.5, doublings)
        for own, at_edge in zip(Js, (noise, noise_end), strict=True)
    )
    following = Moved(end + error, A2 @ (A1 @ moved.A), sandwich(A2, sandwich(A1, moved.noise) + Q1) + Q2)

    # The order of the halves matters if the Jacobian changes, and Simpson's rule errs if it curves.
    before = sandwich(moved.A, P) + moved.noise
    after = sandwich(A2, sandwich(A1, before) + Q1) + Q2
    curvature = (rising + falling) @ after + (noise + noise_end - 2 * noise_middle) * 0.5
    swapped = sandwich(A1, sandwich(A2, before) + Q2) + Q1
    spread = abs(after - swapped) + abs(symmetric(whole.first @ curvature)) * (h * (1 / 3))

    deviation, eps = maximum(after.diagonal(), 0).sqrt(), _ROUNDINGS * torch.finfo(equation.dtype).eps
    size = maximum(abs(x), abs(end))
    allowed = minimum(maximum(_OF_DEVIATION * deviation, _OF_SIZE[0] * size), _OF_SIZE[1] * size)
    rounding = eps * (size + abs(whole.first) @ (abs(J) @ size) * h)
    of_state = _largest_ratio(abs(error), allowed + rounding).apply("pow", 1 / 5)
    # A variance that is nothing beside the terms that it is made of has only their rounding to show.
    floor = abs(A2) @ (abs(A1) @ abs(before.diagonal()).sqrt()) * math.sqrt(eps / _OF_COVARIANCE)
    scale = deviation + floor + rounding[:, 0]
    of_covariance = _largest_ratio(spread, _OF_COVARIANCE * (scale * scale.T)).apply("pow", 1 / 3)
    needed = maximum(halvings, where(of_state <= 1, _halvings(rate, h * 0.5), 0))
    return Trial(following, maximum(of_state, of_covariance), needed)


def _largest_ratio(errors: Matrix, allowed: Matrix) -> Matrix:
    """Infinite if an error is not finite."""
    ratio = where(errors.equals(0), 0, errors / allowed).max()
    return where(ratio.isnan(), math.inf, ratio)
