"""The steady-state Kalman gain and covariances of a constant model."""

from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from torchest.display.batched import Batched
from torchest.engine.matrix import Matrix
from torchest.engine.program import evaluate
from torchest.errors import InputError, warn
from torchest.filters.kalman import Affine, Moments, closed_loop, measurement_update
from torchest.filters.linear.start import resolution
from torchest.linalg.layout import Layout
from torchest.linalg.modes import lasting_directions
from torchest.linalg.small import batch_first, batch_last, precise
from torchest.linalg.steady import solve_lyapunov, solve_riccati, spectral_radius
from torchest.models.continuous import ContinuousModel, as_linear
from torchest.models.linear import LinearModel
from torchest.models.validation.arrays import first_index, follow
from torchest.models.validation.covariances import is_singular
from torchest.models.validation.matrices import over_time
from torchest.models.validation.measurements import matrices_like

# A repeated pole at 1 is computed only to about this.
_UNSTABLE = 1 + 1e-4
_NEWTON_STEPS = 40


@dataclass(frozen=True, eq=False, repr=False)
class SteadyState(Batched):
    """What `steady_state` returns, with the model's batch axes. With `e = y - C x - D u`::

        filtered[k] = x[k] + gain e[k]
        x[k+1]      = A x[k] + B u[k] + predictor_gain e[k]

    Attributes
    ----------
    gain, predictor_gain : Tensor
        `(..., n, m)`. Without S, the second is A times the first.
    predicted_cov, filtered_cov : Tensor
        `(..., n, n)`: of the error before and after a measurement.
    poles : Tensor
        `(..., n)`, complex, the slowest first: the eigenvalues of `A - predictor_gain C`.

    Examples
    --------
    >>> import torchest as te
    >>> round(te.steady_state(te.LinearModel(A=1, C=1, Q=1, R=2)).poles.abs().item(), 6)
    0.5
    """

    _RANKS: ClassVar = {"gain": 2}

    gain: Tensor
    predictor_gain: Tensor
    predicted_cov: Tensor
    filtered_cov: Tensor
    poles: Tensor


def steady_state(model: LinearModel | ContinuousModel) -> SteadyState:
    """The constant gain to which the Kalman filter converges, as for a fixed-gain filter in firmware.

    Parameters
    ----------
    model : LinearModel or ContinuousModel
        Constant in time, but for B and D. For a continuous model, the filter is that from sample to sample.

    Returns
    -------
    SteadyState
        There is a warning if a state that does not decay has no noise, since its gain is then zero.

    Examples
    --------
    >>> import torchest as te
    >>> steady = te.steady_state(te.LinearModel(A=1, C=1, Q=1, R=2))
    >>> round(steady.gain.item(), 6), round(steady.predicted_cov.item(), 6)
    (0.5, 2.0)

    References
    ----------
    B. D. O. Anderson and J. B. Moore, "Optimal Filtering", 1979.
    """
    linear = as_linear(model, "steady_state")
    like = over_time(model.Q)
    given = {name: x for name, x in matrices_like(linear, precise(like)).items() if name not in ("B", "D")}
    if varying := [name for name, matrix in given.items() if matrix.shape[-3] > 1]:
        cause = "dt is uneven" if varying[0] == "A" and model is not linear else f"{varying[0]} is a PerStep"
        raise InputError(f"steady_state needs a model that is constant in time, but {cause}.")
    batch = torch.broadcast_shapes(*(matrix.shape[:-3] for matrix in given.values()))
    at = {name: x.expand(*batch, -1, -1, -1).reshape(-1, *x.shape[-2:]) for name, x in given.items()}
    A, C, G, R = (at[name] for name in "ACGR")
    if (off := getattr(linear, "_off", None)) is not None:
        C = C * ~off.to(C.device).expand(*batch, -1, -1).reshape(len(C), -1, 1)
    GQG, GS = G @ at["Q"] @ G.mT, G @ at["S"] if "S" in at else torch.zeros_like(C.mT)

    P = solve_riccati(A, C, GQG, R, GS)
    unstable = ~(spectral_radius(A - _gains(P, A, C, R, GS)[1] @ C) < _UNSTABLE)
    if unstable.any():
        P = P.masked_scatter(
            unstable[:, None, None], _stabilising(*(x[unstable] for x in (A, C, GQG, R, GS)))
        )
    gain, predictor_gain, filtered = _gains(P, A, C, R, GS)
    if not (settles := spectral_radius(A - predictor_gain @ C) < _UNSTABLE).all():
        which = f" in model {list(first_index(~settles.view(batch)))} of the batch" if batch else ""
        raise InputError(
            f"There is no steady state{which}: a mode that does not decay is seen by no sensor. Leave that "
            "state out, or measure it."
        )
    loop = (A - predictor_gain @ C).detach()
    _warn_of_lasting_errors(loop, batch)
    poles = torch.linalg.eigvals(loop.cpu())
    poles = poles.gather(-1, poles.abs().argsort(dim=-1, descending=True, stable=True)).view(*batch, -1)
    poles = poles.to(torch.complex64 if like.dtype == torch.float32 else poles.dtype).to(like.device)
    parts = (follow(x.reshape(*batch, *x.shape[1:]), like) for x in (gain, predictor_gain, P, filtered))
    return SteadyState(*parts, poles=poles)  # type: ignore[misc]


def _warn_of_lasting_errors(loop: Tensor, batch: tuple[int, ...]) -> None:
    """`loop` is the closed-loop matrix of each model."""
    lasting = lasting_directions(loop, torch.finfo(loop.dtype).eps).diagonal(dim1=-2, dim2=-1) > 0
    if (marked := lasting.any(-1)).any():
        states = ", ".join(f"x[{i}]" for i in lasting[marked][0].nonzero()[:, 0].tolist())
        which = f" in model {list(first_index(marked.view(batch)))} of the batch" if batch else ""
        warn(
            f"The steady gain never corrects an error in {states}{which}: no noise drives it, so its pole "
            "stays at a magnitude of 1. Give it some variance in Q, or use the filter's own changing gain."
        )


def _gains(P: Tensor, A: Tensor, C: Tensor, R: Tensor, GS: Tensor) -> tuple[Tensor, ...]:
    """The two gains and the filtered covariance."""
    noise_free = P.dtype if is_singular(R) else None

    def gains(P: Matrix, A: Matrix, C: Matrix, R: Matrix, GS: Matrix) -> tuple[Matrix, ...]:
        x, y = P[:, 0], R[:, 0]  # The gains do not depend on these.
        step = measurement_update(Moments(x, P), Affine(y, C, R), y, None, noise_free)
        return step.U @ step.W, closed_loop(step, Affine(x, A, P, GS)).K @ step.W, step.P

    found = evaluate(gains, *(batch_last(x[None]) for x in (P, A, C, R, GS)))
    return tuple(batch_first(x)[0] for x in found)


def _stabilising(A: Tensor, C: Tensor, GQG: Tensor, R: Tensor, GS: Tensor) -> Tensor:
    """For a growing mode without noise, by Hewer's iteration from the gain that some noise would give."""
    layout = Layout((len(A),), (len(A),))
    scale = resolution(*(layout.pack_matrices(x[:, None]) for x in (A, C, GQG, R)))
    P = solve_riccati(A, C, GQG + scale[:, 0, 0].mT.diag_embed(), R, GS)
    for _ in range(_NEWTON_STEPS):
        L = _gains(P, A, C, R, GS)[1]
        P = solve_lyapunov(A - L @ C, GQG + L @ R @ L.mT - L @ GS.mT - GS @ L.mT)
    return P
