"""A linear model from the record alone: a subspace estimate, its order, and maximum likelihood."""

import math
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchest.display.text import describe
from torchest.errors import InputError, silently
from torchest.filters.failures import blank, name_series
from torchest.filters.linear.kalman_filter import kalman_filter
from torchest.identification.analysis.summary import Fitted, ParameterTable
from torchest.identification.fitting.parameters import MAX_PARAMETERS
from torchest.identification.progress import Progress
from torchest.identification.robust import fit_robustly
from torchest.identification.subspace.innovation_form import (
    InnovationForm,
    parameter_count,
)
from torchest.identification.subspace.orders import MOST_CHOSEN, Data, Found, find_models
from torchest.identification.subspace.predictor import (
    MOST_LAGS,
    ROWS_PER_REGRESSOR,
    Predictor,
)
from torchest.linalg.small import precise
from torchest.linalg.timeline import map_tensors
from torchest.models.linear import LinearModel
from torchest.models.validation.arrays import ArrayLike, common_batch, flag, follow, whole_number
from torchest.models.validation.labels import labelled
from torchest.models.validation.measurements import read_inputs, read_series

MOST_STATES = 40
_LEAST_STEPS, _MOST_REGRESSORS = 30, 600


@dataclass(frozen=True, eq=False, repr=False)
class Identification(Fitted):
    """What `identify` returns. Tensors have the batch shape, which is () for a pooled fit.

    Attributes
    ----------
    model : LinearModel
        In the data's units and in innovation form: G is the predictor gain, and Q = S = R. Its states have
        no physical meaning. They are scaled to a variance of about 1, and start at their mean with `P0=10`,
        or a wider one if the record starts far from there. With an offset, one more state comes last and is
        always 1. A batch is padded to its largest order.
    states : Tensor
        The order.
    singular_values : Tensor
        `(..., count)`: how much each further state adds to the predictions, in deviations of the innovations.
    offset, feedback : Tensor
        Whether y was found to have a constant offset, and whether u was found to depend on earlier y.
    log_likelihood, converged, failed, iterations : Tensor
        The model of a series that failed is white noise.
    outliers : (..., T, m) or None
        With `robust=True`, marks the readings that were left out.

    Examples
    --------
    >>> import torchest as te
    >>> result = te.identify(20 + te.simulate(te.LinearModel(A=0.8, C=1, Q=1, R=1), 500, seed=0).y)
    >>> int(result.states), bool(result.offset), result.model.states
    (1, True, 2)
    """

    model: Any
    states: Tensor
    singular_values: Tensor
    offset: Tensor
    feedback: Tensor
    log_likelihood: Tensor
    converged: Tensor
    failed: Tensor
    iterations: Tensor
    _parameters: Tensor = field(repr=False)
    outliers: Tensor | None = None

    def _table(self) -> ParameterTable:
        """What does not depend on the states' basis: the size and the angle of each pole, and R."""
        n, R = int(self.states.max()), self.model.R
        poles = torch.linalg.eigvals(self.model.A[..., :n, :n].cpu())
        poles = poles.gather(-1, poles.abs().argsort(dim=-1, descending=True, stable=True))
        values = torch.cat([poles.abs().to(R), poles.angle().to(R), R.diagonal(dim1=-2, dim2=-1)], -1)
        names = [f"{what} of pole {i}" for what in ("size", "angle") for i in range(n)]
        names += [f"R[{i},{i}]" for i in range(R.shape[-1])]
        return ParameterTable(names, {"estimate": blank(values, self.failed)}, (R.new_zeros(()),) * 2)

    def _parameter_count(self) -> Tensor:
        return self._parameters

    def _status(self) -> list[list[str]]:
        return [[x, describe(getattr(self, x))] for x in ("states", "offset", "feedback")] + super()._status()


@labelled
def identify(
    y: ArrayLike,
    u: ArrayLike = None,
    *,
    states: int | None = None,
    feedthrough: bool | None = None,
    pool: bool = False,
    robust: bool = False,
) -> Identification:
    """Find a linear model, with its noise, from measurements and inputs alone.

    A subspace method gives a model of each order. That of the least BIC is refined by maximum likelihood.

    Parameters
    ----------
    y : (..., T, m)
        Evenly spaced measurements, with NaN for gaps and padding.
    u : (..., T, q), optional
        The inputs, which may come from a controller. They need some change of their own, such as a moving set
        point, or the plant cannot be told from the controller.
    states : int, optional
        The order, up to 40. By default the data choose one, up to 12.
    feedthrough : bool, optional
        Whether u[k] acts on y[k], through D. By default the data decide, but under feedback it does not.
    pool : bool
        One model, with one offset, from all the records.
    robust : bool
        Leave out outliers, as `estimate_noise` does.

    Returns
    -------
    Identification
        The results carry no gradients.

    Examples
    --------
    >>> import torch
    >>> import torchest as te
    >>> truth = te.LinearModel(A=[[0.8, 0.4], [-0.4, 0.8]], B=[[0], [1]], C=[[1, 0]], Q=0.1, R=0.1)
    >>> u = torch.randn(1000, 1, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    >>> model = te.identify(te.simulate(truth, 1000, u, seed=0).y, u).model
    >>> torch.linalg.eigvals(model.A).numpy().round(1)
    array([0.8+0.4j, 0.8-0.4j])

    References
    ----------
    A. Chiuso, "The role of vector autoregressive modeling in predictor-based subspace identification", 2007.
    """
    if flag("robust", robust):
        return fit_robustly(lambda y: identify(y, u, states=states, feedthrough=feedthrough, pool=pool), y, u)
    like = read_series("y", y, None, "sensors").detach()
    y, (steps, m), pool = precise(like), like.shape[-2:], flag("pool", pool)
    states = None if states is None else whole_number("states", states, 1)
    feedthrough = None if feedthrough is None else flag("feedthrough", feedthrough)
    given = read_inputs(u, None, steps)
    inputs = y[..., :0] if given is None else follow(given.detach(), y)
    batch, q = common_batch({"y": tuple(y.shape[:-2]), "u": tuple(inputs.shape[:-2])}), inputs.shape[-1]
    shape = () if pool else batch
    z = torch.cat([x.expand(*batch, -1, -1) for x in (inputs, y)], -1).reshape(
        math.prod(shape), -1, steps, q + m
    )
    least = math.ceil((states or 1) / m) + 1
    lags = _most_lags(z, m, states, least)

    with torch.inference_mode(False), torch.no_grad(), silently():
        data, progress = _standardised(z.clone(), q, least)
        if len(runs := progress.active) == 0:
            cause = next(cause for cause, marked in progress.faults.items() if marked.any())
            raise InputError(f"{name_series(progress.faults[cause].view(shape))} {cause}.")
        estimates = find_models(Data._make(x[runs] for x in data), lags, least, states, feedthrough)
        predictor, found = map_tensors(
            lambda x: x.new_zeros(len(z), *x.shape[1:]).index_copy(0, runs, x), estimates
        )
        model = _in_units(found.form, data, predictor.offset, progress.failed, shape).to(
            like.device, like.dtype
        )
        total = kalman_filter(model, like, given).log_likelihood.reshape(len(z), -1).sum(-1)
    _give_verdicts(progress, predictor, found, states is None)
    progress.warn(shape, "ask for fewer states")

    def shown(values: Tensor) -> Tensor:
        if values.is_floating_point():
            values = follow(blank(values, progress.failed.to(values.device)), like)
        return values.to(like.device).reshape((*shape, *values.shape[1:]))

    return Identification(
        model=model,
        states=shown(found.order),
        singular_values=shown(predictor.singular_values[:, : max(MOST_CHOSEN, 2 * (states or 0))]),
        offset=shown(predictor.offset),
        feedback=shown(predictor.feedback),
        log_likelihood=shown(total),
        converged=shown(progress.converged & ~progress.failed),
        failed=shown(progress.failed),
        iterations=shown(found.iterations),
        _parameters=shown(parameter_count(found.order, m, q, predictor.feedthrough, predictor.offset)),
    )


def _give_verdicts(progress: Progress, predictor: Predictor, found: Found, was_chosen: bool) -> None:
    progress.finish(found.converged)
    simple = predictor.excitation <= found.order
    exact = found.is_exact & (predictor.excitation > 0)
    progress.mark_unconverged(exact, "had a sensor without noise, or one that repeats others")
    progress.mark_unconverged(
        simple & ~exact,
        "had inputs too simple to tell their effect, such as one wave, a copy of another input, or feedback "
        "alone (add random steps to them)",
    )
    if was_chosen:
        remark = f"may need more than {MOST_CHOSEN} states, so give their number as `states`."
        progress.remarks[remark] = found.order == MOST_CHOSEN


def _most_lags(z: Tensor, sensors: int, states: int | None, least: int) -> int:
    _, records, steps, size = z.shape
    unknowns = parameter_count(states or 1, sensors, size - sensors, True, True)
    if (states or 1) > MOST_STATES or unknowns > MAX_PARAMETERS:
        raise InputError(
            f"identify takes at most {MOST_STATES} states and {MAX_PARAMETERS} parameters, but {states or 1} "
            f"state(s), {sensors} sensors and {size - sensors} inputs make {unknowns}. Time runs down the "
            "rows of y, and a batch of scalar series is y[..., None]."
        )
    supported = records * steps // (ROWS_PER_REGRESSOR * size + records)
    return max(min(MOST_LAGS, _MOST_REGRESSORS // size, steps // 3, supported), least)


def _standardised(z: Tensor, inputs: int, least: int) -> tuple[Data, Progress]:
    progress, size = Progress(None, z[:, 0, 0, :0]), z.shape[-1]
    progress.fail(z.isinf().flatten(1).any(1), Progress.INFINITE)
    needed = max(_LEAST_STEPS, ROWS_PER_REGRESSOR * size * least)
    readings = z[:, :, least:, inputs:].isfinite().sum((1, 2)).amin(-1)
    progress.fail(
        readings < needed, f"had a sensor with fewer than {needed + least} readings, which are too few"
    )
    measured = z[..., inputs:].isfinite().any(-1, keepdim=True)
    pairs = (measured[:, :, 1:] & measured[:, :, :-1]).sum((1, 2, 3))
    progress.fail(pairs < _LEAST_STEPS, "had too few readings at successive steps (drop the empty rows)")
    # Inputs count only where something was measured, so that padding plays no part.
    seen = z.where(measured, math.nan).flatten(1, 2)
    constant = seen.nan_to_num(-math.inf).amax(1) == seen.nan_to_num(math.inf).amin(1)
    progress.fail(
        constant.any(-1), "had a sensor or an input that never changes (leave it out: offsets are found)"
    )
    means = seen.nanmean(1, keepdim=True)
    scales = (seen - means).square().nanmean(1, keepdim=True).sqrt()
    u, y = ((z - means[:, None]) / scales[:, None]).split([inputs, size - inputs], -1)
    return Data(y, u, means / scales, scales), progress


def _in_units(form: InnovationForm, data: Data, offset: Tensor, failed: Tensor, shape: tuple) -> LinearModel:
    """For the data as they came. The offsets become the effect of a constant state."""
    (A, B, C, D, K, L, x0, P0), (q, m) = form, (data.u.shape[-1], data.y.shape[-1])
    usable = ~failed[:, None, None]
    (u_scale, y_scale), (u_mean, y_mean) = (
        x.split([q, m], -1)
        for x in (data.scales.where(usable, 1.0), data.means.where(usable & offset[:, None, None], 0.0))
    )
    P0 = P0[..., 0].expand(x0.shape[:-1])
    if offset.any():
        constant = pad(-u_mean, (0, 1), value=1.0).mT
        A = pad(torch.cat([A, B @ constant], -1), (0, 0, 0, 1))
        A[:, -1, -1] = 1
        C = torch.cat([C, D @ constant + y_mean.mT], -1)
        B, K, x0, P0 = (
            pad(B, (0, 0, 0, 1)),
            pad(K, (0, 0, 0, 1)),
            pad(x0, (0, 0, 0, 1), value=1.0),
            pad(P0, (0, 1)),
        )
    R = (L @ L.mT * y_scale * y_scale.mT).where(usable, torch.eye(m, dtype=L.dtype, device=L.device))
    matrices = {
        "A": A,
        "C": C * y_scale.mT * usable,
        "G": K / y_scale,
        "Q": R,
        "S": R,
        "R": R,
        "P0": P0.diag_embed(),
    }
    if q:
        matrices["B"] = B[..., :-1] / u_scale
    if D[..., :-1].any():
        matrices["D"] = D[..., :-1] * y_scale.mT / u_scale * usable
    return LinearModel(
        **{name: x.view(*shape, *x.shape[1:]) for name, x in matrices.items()}, x0=x0.view(*shape, -1)
    )
