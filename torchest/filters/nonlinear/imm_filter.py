"""The interacting multiple model filter, for a system that switches between modes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, NamedTuple

from torch import Tensor

from torchest.engine.matrix import Matrix, identity, minimum, vstack, where
from torchest.engine.protocol import Filter, Outputs, Sum
from torchest.errors import InputError
from torchest.filters.failures import blank
from torchest.filters.kalman import Moments, Updated, log_density
from torchest.filters.nonlinear.any_model import prepare_any
from torchest.filters.nonlinear.consistency import reported
from torchest.filters.nonlinear.driver import NonlinearResult, run_nonlinear
from torchest.filters.nonlinear.gaussian_filter import GaussianFilter
from torchest.filters.nonlinear.inputs import NonlinearInputs, NonlinearProblem
from torchest.filters.nonlinear.options import FilterOptions
from torchest.linalg.small import precise
from torchest.models.base import Model
from torchest.models.nonlinear import NonlinearModel
from torchest.models.nonlinear_layout import pack_columns, unpack_columns
from torchest.models.validation.arrays import ArrayLike, as_tensor, common_batch, follow
from torchest.models.validation.labels import labelled
from torchest.models.validation.measurements import read_series

# The step has a term for each pair of modes.
_MOST_MODES = 32
# Stands for the logarithm of zero, whose differences would be NaN.
_IMPOSSIBLE = -1e30
# The exponential of this is finite in float32.
_LARGEST_EXPONENT = 80
_CURE = "No mode explains them. Add a mode with a larger Q, or check R, the start, and y for outliers."


@dataclass(frozen=True, eq=False, repr=False)
class IMMResult(NonlinearResult):
    """What `imm_filter` returns: the fields of a `NonlinearResult` for the mixture of modes, and one more.

    Attributes
    ----------
    probability : (..., T, modes)
        Of each mode at step k, given y up to k.

    Examples
    --------
    >>> import torchest as te
    >>> modes = [te.LinearModel(A=1, C=1, Q=0, R=R, P0=0) for R in (1, 9)]
    >>> te.imm_filter(modes, [0.0], transition=[[1, 0], [0, 1]]).probability.numpy().round(3)
    array([[0.75, 0.25]])
    """

    probability: Tensor


@labelled
def imm_filter(
    models: Sequence[Model],
    y: ArrayLike,
    u: ArrayLike = None,
    *,
    transition: ArrayLike,
    start: ArrayLike = None,
    method: str = "extended",
    alpha: float = 1.0,
    beta: float = 2.0,
    kappa: float = 0.0,
    bias_variance: ArrayLike = 0.0,
) -> IMMResult:
    """Estimate each state, and the mode that the system is in, from the measurements up to its step.

    The mode of step k gives y[k] from x[k], and x[k] from x[k-1].

    Parameters
    ----------
    models : list of LinearModel, ContinuousModel or NonlinearModel
        One for each mode, up to 32, with the same states and sensors. Each needs a finite start, a regular R
        and no S.
    y : (..., T, m)
        The measurements, with NaN for gaps. They decide the device and the dtype.
    u : (..., T, q), optional
        The inputs, for the modes that take any.
    transition : (..., modes, modes)
        `transition[i][j]` is the chance of going from mode i to mode j in one step.
    start : (..., modes), optional
        The modes' chances at step 0, before y[0] is seen. By default they are equal.
    method : "extended", "unscented" or "quadrature"
        The filter of each nonlinear mode.
    alpha, beta, kappa, bias_variance
        As in `unscented_kalman_filter`. The first three need `method="unscented"`.

    Returns
    -------
    IMMResult
        `.state`, `.probability` and `.log_likelihood`, in the models' units, and differentiable. They are
        approximate, as each mode's past is merged into one Gaussian.

    Examples
    --------
    >>> import torchest as te
    >>> steady, jumping = (te.LinearModel(A=1, C=1, Q=Q, R=1, P0=1) for Q in (0.01, 100))
    >>> result = te.imm_filter([steady, jumping], [0, 0, 9, 9], transition=[[0.9, 0.1], [0.9, 0.1]])
    >>> result.probability[:, 1].numpy().round(2), result.state.mean[:, 0].numpy().round(1)
    (array([0.5 , 0.01, 1.  , 0.02]), array([0. , 0. , 8.9, 9. ]))

    References
    ----------
    Blom and Bar-Shalom, The interacting multiple model algorithm for systems with Markovian switching
    coefficients, 1988.
    """
    _require_alike(models)
    count, options = len(models), FilterOptions(method, alpha, beta, kappa, bias_variance)
    transition = _read_chances("transition", transition, (count, count))
    start = _read_chances("start", [1 / count] * count if start is None else start, (count,))
    given = read_series("y", y, models[0].sensors, "sensors")
    nonlinear = [isinstance(model, NonlinearModel) for model in models]
    batches = {f"models[{i}]": model.batch_shape for i, model in enumerate(models)}
    batches |= {"y": given.shape[:-2], "transition": transition.shape[:-2], "start": start.shape[:-1]}
    batches |= {} if u is None else {"u": read_series("u", u, None, "inputs").shape[:-2]}
    # As in every linear filter, the work is in float64 unless a user's function fixes the dtype.
    y = (given if any(nonlinear) else precise(given)).expand(*common_batch(batches), -1, -1)
    takes_u = [own or model.inputs for own, model in zip(nonlinear, models, strict=True)]
    problems = [
        prepare_any(model, y, u if takes or not any(takes_u) else None, options, "imm_filter")
        for model, takes in zip(models, takes_u, strict=True)
    ]
    _require_same_gaps(problems)
    first, layout = problems[0], problems[0].layout
    modes = _Modes(
        tuple(problem.at for problem in problems),
        layout.pack_matrices(follow(transition, y).unsqueeze(-3)),
        pack_columns(layout, follow(start, y).unsqueeze(-2)),
    )
    filters = (
        GaussianFilter(options.read(x)[0] if own else None) for x, own in zip(models, nonlinear, strict=True)
    )
    problem = replace(first, at=first.at._replace(more=modes))
    result, found = run_nonlinear(problem, InteractingModels(tuple(filters)), ["probability"])
    probability = blank(unpack_columns(layout, found["probability"]), result.failed)
    return reported(IMMResult(**vars(result), probability=probability).to(given.device, given.dtype), _CURE)


def _require_alike(models: Any) -> None:
    if not isinstance(models, list | tuple) or not models or not all(isinstance(x, Model) for x in models):
        raise InputError("models must be a list with a model for each mode, such as [straight, turning].")
    if len(models) > _MOST_MODES:
        raise InputError(f"imm_filter takes at most {_MOST_MODES} models, but got {len(models)}.")
    for name in ("states", "sensors", "biases"):
        if len(set(sizes := [getattr(model, name, 0) for model in models])) > 1:
            raise InputError(
                f"The models must have the same {name}, but have {sizes} of them. Pad the smaller ones."
            )
    if any(getattr(model, "S", None) is not None for model in models):
        raise InputError(
            "The models cannot have S, since a step's v and the next w may be of different modes."
        )


def _require_same_gaps(problems: list[NonlinearProblem]) -> None:
    first, *others = (
        x.record.y.isfinite() if x.record.observed is None else x.record.observed for x in problems
    )
    if any((own != first).any() for own in others):
        raise InputError(
            "The models must all use the same readings, but R switches a sensor off in only some."
        )


def _read_chances(name: str, given: ArrayLike, shape: tuple[int, ...]) -> Tensor:
    values = as_tensor(name, given)
    if values.shape[-len(shape) :] != shape:
        raise InputError(
            f"{name} must have shape {shape} for {shape[0]} models, but has {tuple(values.shape)}."
        )
    totals = values.sum(-1, keepdim=True)
    if not ((values >= 0).all() and ((totals - 1).abs() < 1e-5).all()):
        rows = " in each row, as row i is for leaving mode i" if len(shape) > 1 else ""
        raise InputError(f"{name} must hold chances that are not negative and add up to 1{rows}.")
    return values / totals.detach()


class _Modes(NamedTuple):
    inputs: tuple[NonlinearInputs, ...]
    transition: Any
    start: Any


class _Weighed(NamedTuple):
    """Each mode's update, the logarithms of the modes' chances before and after it, and y's log-density."""

    steps: tuple[Updated, ...]
    before: Matrix
    after: Matrix
    density: Matrix


@dataclass(frozen=True)
class InteractingModels(Filter):
    """`at.more` has the `_Modes`. Chances are kept as logarithms, so that an unlikely mode can come back."""

    filters: tuple[GaussianFilter, ...]

    def init(self, at: NonlinearInputs) -> Any:
        return tuple(Moments(own.x0, own.P0) for own in at.more.inputs), _logarithm(at.more.start)

    def update(self, state: Any, at: NonlinearInputs) -> _Weighed:
        priors, before = state
        steps = tuple(
            f.update(prior, own) for f, prior, own in zip(self.filters, priors, at.more.inputs, strict=True)
        )
        joint = before + vstack(*map(log_density, steps))
        relative = joint - joint.max()
        total = relative.apply("exp").sum(0).log()
        return _Weighed(steps, before, relative - total, joint.max() + total)

    def predict(self, updated: _Weighed, at: NonlinearInputs) -> Any:
        """Column j of `joint` is, up to a factor, the chance of each mode now and of mode j next."""
        transition = at.more.transition
        largest = where(transition > 0, updated.after, _IMPOSSIBLE).max(0)
        joint = transition * minimum(updated.after - largest, _LARGEST_EXPONENT).apply("exp")
        total = joint.sum(0)
        # A mode that none leads to goes on from its own estimate.
        mixing = where(total > 0, joint / where(total > 0, total, 1), identity(joint.rows, joint))
        priors = tuple(
            own.predict(_mixture([step[:2] for step in updated.steps], mixing[:, j]), inputs)  # type: ignore[arg-type]
            for j, (own, inputs) in enumerate(zip(self.filters, at.more.inputs, strict=True))
        )
        return priors, (largest + _logarithm(total)).T

    def outputs(self, updated: _Weighed, at: NonlinearInputs) -> Outputs:
        steps, probability, n = updated.steps, updated.after.apply("exp"), at.x0.rows - at.biases
        x, P = _mixture([step[:2] for step in steps], probability)
        first = steps[0].innovation
        innovations = [(first + at.wrapped(step.innovation - first), step.F) for step in steps]
        innovation, F = _mixture(innovations, updated.before.apply("exp"))
        return ({"bias": x[n:], "bias_cov": P[n:, n:]} if at.biases else {}) | {
            "state": x[:n],
            "state_cov": P[:n, :n],
            "innovation": innovation,
            "innovation_cov": F,
            "log_likelihood": Sum(updated.density),
            "probability": probability,
            # The mixture has heavy tails, so a reading counts against the filter only if no mode explains it.
            "squares": reduce(minimum, (step.z.square() for step in steps)),
            "used": ~steps[0].W.diagonal().equals(0),
        }


def _mixture(parts: Sequence[tuple[Any, ...]], weights: Matrix) -> Moments:
    """The mean and covariance of Gaussians with these weights."""
    mean = sum(x * weights[i] for i, (x, _) in enumerate(parts))
    return Moments(mean, sum((P + (x - mean) @ (x - mean).T) * weights[i] for i, (x, P) in enumerate(parts)))


def _logarithm(chances: Matrix) -> Matrix:
    return where(chances > 0, where(chances > 0, chances, 1).log(), _IMPOSSIBLE)
