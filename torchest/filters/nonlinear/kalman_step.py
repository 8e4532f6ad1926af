"""The step of the extended and the unscented filter, on the state with any bias appended.

The two differ only in how they make f and h affine about the estimate.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchest.filters.linear.likelihood import log_normaliser
from torchest.filters.nonlinear.linearized import Affine, Moment, Plant, observe, propagate, residual
from torchest.filters.nonlinear.sigma_points import SigmaPoints
from torchest.filters.updates import (
    Update,
    add_correlated_noise,
    correct_mean,
    measurement_update,
    time_update,
)
from torchest.linalg.small import identity
from torchest.linalg.timeline import Outputs

Moments = tuple[Tensor, Tensor]


class Approximation(NamedTuple):
    """Without sigma `points`, by Jacobians. `walk` is what the bias's random walk adds to the covariance."""

    points: SigmaPoints | None = None
    walk: Tensor | None = None


class Findings(NamedTuple):
    """All that one step finds. `sensors` is h about the prediction, and `dynamics` is f about `filtered`."""

    sensors: Affine
    innovation: Tensor
    innovation_cov: Tensor
    z: Tensor
    filtered: Tensor
    update: Update
    dynamics: Affine

    def outputs(self, states: int) -> Outputs:
        """The log-density, and the mean and covariance of the innovation, the state and any bias."""
        mean, cov = self.filtered, self.update.cov
        first = log_density(self.update, self.z), self.innovation, self.innovation_cov
        if len(mean) == states:
            return *first, mean, cov
        return *first, mean[:states], cov[:states, :states], mean[states:], cov[states:, states:]


def log_density(update: Update, z: Tensor) -> Tensor:
    return torch.sub(log_normaliser(update.W), z.square().sum(0, keepdim=True), alpha=0.5)


def kalman_step(
    prediction: Moments, at: Moment, plant: Plant, how: Approximation
) -> tuple[Moments, Findings]:
    mean, P = prediction
    sensors = tangent_of_h(plant, at, mean) if how.points is None else how.points.observe(plant, at, mean, P)
    innovation = residual(plant, at, sensors.value)
    update, innovation_cov = measurement_update(
        P, sensors.jacobian, sensors.cov, at.observed, plant.noise_free
    )
    mean, z = correct_mean(mean, innovation, update)

    if how.points is None:
        dynamics = tangent_of_f(plant, at, mean)
    else:
        dynamics = how.points.propagate(plant, at, mean, update.cov)
    if how.walk is not None:
        dynamics = with_bias(dynamics, mean, how.walk)
    following = add_correlated_noise(dynamics.value, z, update, dynamics.cross)
    P = time_update(update, dynamics.jacobian, dynamics.cov, dynamics.cross)
    return (following, P), Findings(sensors, innovation, innovation_cov, z, mean, update, dynamics)


def filter_step(prediction: Moments, at: Moment, plant: Plant, how: Approximation) -> tuple[Moments, Outputs]:
    following, found = kalman_step(prediction, at, plant, how)
    return following, found.outputs(len(plant.x0))


def tangent_of_h(plant: Plant, at: Moment, mean: Tensor) -> Affine:
    value, *jacobians = observe(plant, at, *_parts(plant, mean))
    return Affine(value, _side_by_side(jacobians), at.R)


def tangent_of_f(plant: Plant, at: Moment, mean: Tensor) -> Affine:
    value, jacobians, noise = propagate(plant, at, *_parts(plant, mean))
    return Affine(value, _side_by_side(list(jacobians)), noise.cov, noise.cross)


def _parts(plant: Plant, mean: Tensor) -> tuple[Tensor, Tensor | None]:
    return (mean, None) if plant.b0 is None else (mean[: len(plant.x0)], mean[len(plant.x0) :])


def _side_by_side(blocks: list[Tensor]) -> Tensor:
    return blocks[0] if len(blocks) == 1 else torch.cat(blocks, 1)


def with_bias(dynamics: Affine, mean: Tensor, walk: Tensor) -> Affine:
    """The rows of the bias, which keeps its value."""
    value, jacobian, cov, cross = dynamics
    states, biases = len(value), len(mean) - len(value)
    return Affine(
        torch.cat([value, mean[states:]]),
        torch.cat([jacobian, identity(len(mean), mean)[states:].expand(-1, -1, mean.shape[-1])]),
        upper_left(cov, biases, biases) + walk,
        None if cross is None else upper_left(cross, biases, 0),
    )


def upper_left(block: Tensor, rows_below: int, cols_right: int) -> Tensor:
    return pad(block, (0, 0, 0, cols_right, 0, rows_below))


def lower_right(block: Tensor, offset: int) -> Tensor:
    return pad(block, (0, 0, offset, 0, offset, 0))
