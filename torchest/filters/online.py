"""The Kalman filter, one measurement at a time."""

import torch
from torch import Tensor

from torchest.errors import InputError
from torchest.filters.failures import blank, flag_failures
from torchest.filters.linear.diffuse import add_diffuse_part, better_coordinates, evidence, infer
from torchest.filters.linear.forward import covariance_step, mean_step
from torchest.filters.linear.problem import pack_system, stack_signal
from torchest.filters.linear.rounding import warn_of_rounding
from torchest.filters.linear.sensitivity import warn_if_forgotten
from torchest.filters.linear.start import resolution, split_start, stays_unknown
from torchest.filters.updates import Update
from torchest.linalg.layout import Layout, Shape
from torchest.linalg.small import diagonal, identity, precise, product, sandwich, transpose
from torchest.linalg.timeline import constant_from, window
from torchest.models.gaussian import Gaussian
from torchest.models.linear import LinearModel, start_covariance
from torchest.models.validation.arrays import ArrayLike, as_tensor, common_batch, follow
from torchest.models.validation.measurements import (
    matrices_like,
    matrix_like,
    read_inputs,
    require_model,
    split_gaps,
)


class OnlineFilter:
    """Gives the same estimates as `kalman_filter`, as the measurements arrive, in constant memory.

    The first step fixes the batch shape, device and dtype. If the model requires gradients, autograd keeps
    every step; use `torch.no_grad()` to prevent that.
    """

    def __init__(self, model: LinearModel) -> None:
        require_model(model, LinearModel, "OnlineFilter")
        self._model = model
        self._steps = 0
        self._state: _State | None = None

    @property
    def failed(self) -> Tensor:
        """The series, in the batch shape, that have held an infinity or diverged so far."""
        if self._state is None:
            return torch.zeros(self._model.batch_shape, dtype=torch.bool, device="cpu")
        return self._state.failed

    def step(self, y: ArrayLike, u: ArrayLike = None) -> Gaussian:
        """The state `(..., n)` given y `(..., m)` and all before it. u `(..., q)` is this step's input.

        NaN marks a gap, and a number serves for one sensor or input. A refused step changes nothing.
        """
        model = self._model
        model._require_reach(self._steps)
        y = _one_step("y", y, model.sensors)
        u = read_inputs(
            u if u is None or not model.inputs else _one_step("u", u, model.inputs), model.inputs, 1
        )
        batches = {"y": tuple(y.shape[:-2]), "u": () if u is None else tuple(u.shape[:-2])}
        state = self._state or _State(model, common_batch(model._batches() | batches), y)
        if common_batch(batches | {"the first step": state.layout.batch}) != state.layout.batch:
            raise InputError(
                f"The first step fixed the batch shape {state.layout.batch}, but now it is {batches}."
            )
        estimate = state.advance(self._steps, follow(y, state.x), None if u is None else follow(u, state.x))
        self._state = state
        self._steps += 1
        return estimate


def _one_step(name: str, values: ArrayLike, size: int) -> Tensor:
    tensor = torch.atleast_1d(as_tensor(name, values))
    if tensor.shape[-1] != size:
        raise InputError(
            f"{name} must hold one step, with shape (..., {size}), but has {tuple(tensor.shape)}."
        )
    return tensor.unsqueeze(-2)


class _State:
    """The prediction for the next step. Each series is its own group, as each may get its own gaps."""

    def __init__(self, model: LinearModel, batch: Shape, like: Tensor) -> None:
        self.layout = layout = Layout(batch, batch)
        self.matrices = matrices_like(model, like)
        self.system = system = pack_system(self.matrices, None, layout)
        P0 = layout.pack_matrices(matrix_like("P0", start_covariance(model), like).unsqueeze(-3))
        self.scale = resolution(system.A, system.C, system.GQG, system.R)
        self.P, self.sensitivity, prior = start = split_start(P0, self.scale)
        self.wholly_unknown = stays_unknown(system.A, start)
        x0 = like.new_zeros(model.states) if model.x0 is None else follow(model.x0, like)
        self.x = layout.pack_vectors(x0.unsqueeze(-2))
        self.information = precise(torch.zeros_like(P0) if prior is None else prior)
        self.score = torch.zeros_like(self.information[:, :1])
        self.failed = torch.zeros(batch, dtype=torch.bool, device=like.device)

    def __setstate__(self, state: dict) -> None:
        vars(self).update({"sensitivity": state.pop("response", None)} | state)

    def advance(self, k: int, y: Tensor, u: Tensor | None) -> Gaussian:
        layout = self.layout
        y, observed, corrupt = split_gaps(y)
        system = window(self.system, k, k + 1) if constant_from(self.system) else self.system
        if observed is not None:
            system = system._replace(observed=layout.pack_matrices(observed.unsqueeze(-1)))
        gains = {name: self.matrices[name] for name in "BD" if name in self.matrices}
        gains = {name: x[..., min(k, x.shape[-3] - 1), None, :, :] for name, x in gains.items()}
        self.P, outputs = covariance_step(self.P, system)
        at = system, Update(*outputs[:3])
        signal = layout.pack_vectors(stack_signal(gains, y, u))
        self.x, (mean, z, *_) = mean_step(self.x, signal, at)
        cov = outputs[0]
        warn_of_rounding(*at, signal)
        if self.sensitivity is not None:
            mean, cov = self._with_diffuse_part(self.sensitivity, mean, cov, z, at)

        diverged = ~layout.unpack_numbers(mean.detach().sum(0, keepdim=True).isfinite()) & ~self.failed
        if corrupt is not None or diverged.any():
            self.failed = self.failed | flag_failures(diverged, corrupt)
        state = blank(layout.unpack_vectors(mean)[..., 0, :], self.failed)
        return Gaussian(state, layout.unpack_covariances(cov, 1)[..., 0, :, :])

    def _with_diffuse_part(
        self, sensitivity: Tensor, mean: Tensor, cov: Tensor, z: Tensor, at: tuple
    ) -> tuple[Tensor, Tensor]:
        following, (filtered, z_sensitivity, *_) = mean_step(
            sensitivity, z.new_zeros(len(z), sensitivity.shape[1], 1, 1), at
        )
        if (change := better_coordinates(self.information, z_sensitivity)) is not None:
            following, filtered, z_sensitivity = (
                follow(product(precise(x), change), x) for x in (following, filtered, z_sensitivity)
            )
            self.information = sandwich(transpose(change), self.information)
            self.score = product(transpose(change), self.score)
        information, score = evidence(z, z_sensitivity)
        self.information, self.score = self.information + information, self.score + score
        posterior = infer(self.information, self.score, z.dtype)
        # Until the first measurement d may as well be the latest state, so that no mode of it decays.
        restart = self.wholly_unknown & posterior.unseen.all(0, keepdim=True).to(z.device)
        self.sensitivity = following = torch.where(restart, identity(len(following), following), following)
        # Once the diffuse part is known as well as the rest, it merges with it at no loss of digits.
        extra, unknown = posterior.variance_of(precise(following))
        if not (unknown | (diagonal(extra) > diagonal(precise(self.P)))).any():
            if posterior.blind.any():
                warn_if_forgotten(posterior, following, at[0], self.scale)
            self.x, self.P = add_diffuse_part(self.x, self.P.expand_as(extra).clone(), following, posterior)
            self.sensitivity = None
        return add_diffuse_part(mean.clone(), cov.expand_as(extra).clone(), filtered, posterior)
