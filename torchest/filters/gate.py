"""The gate on a filter's innovations, which keeps outliers out and recovers when the estimate is wrong.

A gate alone cannot tell a wild reading from a wrong estimate. So from the first rejected reading on, `Gated`
also runs a second estimate, which restarts what that sensor observes and takes the rejected readings. It
replaces the first once it has explained more than `patience` of them in a row, and the other sensors as well.

A restart loses what the filter knew. So a third estimate, the reserve, goes on without the last thing that
was taken on trust: a restart, or a reading that only a wide prediction let in. If the reserve has taken the
same readings as the second estimate, it replaces the first in its place.

It wraps any filter that meets three conditions. Its state holds the prediction as its first `Moments`, what
its `update` returns holds an `Updated`, and its inputs have the field `observed`. Each series must be a group
of its own, and an unknown start needs a finite P0, for which see `wide_start`.

>>> from torchest.engine.run import run
>>> from torchest.filters.kalman import KalmanFilter, LinearInputs
>>> one = torch.ones(1, 1, 1, 1, dtype=torch.float64)
>>> y = one.new_tensor([0, 50, 0, 0, 20, 20, 20, 20, 20]).view(1, 1, -1, 1)
>>> at = LinearInputs(one, one, one, 0.1 * one, None, None, None, signal=y, x0=0 * one, P0=one)
>>> gated = Gated(KalmanFilter(), read_gate(robust=True, patience=3, together=None, sensors=1))
>>> found = run(gated, at, 9, ["filtered", "outliers"])
>>> found["outliers"].flatten().int().tolist(), found["filtered"].flatten().round().int().tolist()
([0, 1, 0, 0, 1, 1, 1, 0, 0], [0, 0, 0, 0, 0, 0, 0, 20, 20])
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchest.engine.matrix import Matrix, identity, minimum, where, whitener, zeros
from torchest.engine.program import leaves, map_leaves
from torchest.engine.protocol import Filter, Outputs
from torchest.errors import InputError, warn
from torchest.filters.failures import name_series
from torchest.filters.kalman import Moments, Updated
from torchest.filters.linear.start import reach_of
from torchest.linalg.small import add_product, transpose
from torchest.models.validation.arrays import flag, whole_number

# In standard deviations. Six in 100,000 good readings lie beyond it.
GATE = 4.0
# The second estimate's is wider, since a good reading that it rejects leaves a wrong first estimate in place.
_SECOND_GATE = 5.0
PATIENCE = 3
# A restarted state's deviation, as a multiple of the correction that believing the reading would make.
_RESTART_WIDTH = 1.5
# A sensor has been out, or silent, for long after this many times its patience, or its usual interval.
_LONG = 5
# Marks past these suggest a wrong model: the share of a series' readings, and the steps in a row.
_TOO_MANY, _TOO_LONG = 0.3, 25


class Gate(NamedTuple):
    """`instruments` gives each sensor the number of the first that it is judged with, or is empty."""

    patience: int | None = PATIENCE
    instruments: tuple[int, ...] = ()

    def same_instrument(self, sensors: int) -> np.ndarray:
        """A matrix with a one for each pair of sensors that are judged together."""
        numbers = np.array([*self.instruments, *range(len(self.instruments), sensors)])
        return (numbers[:, None] == numbers).astype(float)


def read_gate(robust: Any, patience: Any, together: Any, sensors: int) -> Gate | None:
    """From a caller's options. None unless `robust`."""
    patience = None if patience is None else whole_number("patience", patience, 1)
    try:
        groups = [] if together is None else [[whole_number("", i, 0) for i in group] for group in together]
    except (TypeError, InputError):
        groups = [[sensors]]
    listed = [i for group in groups for i in group]
    if len(set(listed)) < len(listed) or max(listed, default=0) >= sensors:
        raise InputError(
            f"together must hold a list of sensors for each instrument, such as [[0, 1]], with each of the "
            f"numbers from 0 to {sensors - 1} at most once, but is {together!r}."
        )
    if not flag("robust", robust):
        if listed or patience != PATIENCE:
            raise InputError("patience and together say how outliers are left out, so they need robust=True.")
        return None
    first = {i: min(group) for group in groups for i in group}
    return Gate(patience, tuple(first.get(i, i) for i in range(sensors)) if listed else ())


class Counts(NamedTuple):
    """Columns with an entry for each sensor."""

    streak: Any  # its readings in a row that the first estimate has rejected
    explained: Any  # those of them in a row that the second estimate has taken
    awaited: Any  # 1 if it observes what was restarted, and has had no reading since
    silence: Any  # the steps since its last reading
    interval: Any  # the steps between its last two readings
    disputed: Any  # 1 if the reserve has rejected one of its readings that the second estimate has taken


class GateState(NamedTuple):
    """`extra_squares` is the second estimate's sum of squared standardised innovations, less the first's."""

    first: Any
    second: Any
    reserve: Any
    extra_squares: Any
    counts: Counts


class GateStep(NamedTuple):
    """`state` holds the estimates as the inner filter's `update` leaves them.

    `innovation` and F are those by which the first estimate judged the readings.
    """

    state: GateState
    outliers: Matrix
    restarted: Matrix
    innovation: Matrix
    F: Matrix


@dataclass(frozen=True)
class Gated(Filter):
    """The `inner` filter without its outliers. `dtype` is that of the work.

    It has the inner filter's outputs, and these: "outliers"; "restarted", at a step where the second estimate
    took over; "prior" and "prior_cov", the prediction that was updated; and "distance", of each reading from
    the first estimate's prediction, in standard deviations.
    """

    inner: Filter
    gate: Gate = Gate()  # noqa: RUF009
    dtype: torch.dtype = torch.float64

    def init(self, at: Any) -> GateState:
        first = self.inner.init(at)
        like = next(leaves(first))
        none = zeros(_step_of(self.inner.update(first, at)).F.rows, 1, like)
        return GateState(first, first, first, like.like(0), Counts(*[none] * len(Counts._fields)))

    def update(self, state: GateState, at: Any) -> GateStep:
        trial = _step_of(self.inner.update(state.first, at))
        measured = (trial.F.like(1) > 0).expand(trial.F.rows, 1) if at.observed is None else at.observed
        innovation, F, known = self.compared(trial, at)
        rejected = self._beyond(innovation, F, measured, known)
        first = self.inner.update(state.first, at._replace(observed=measured & ~rejected))
        step = GateStep(state._replace(first=first), rejected, F.like(0), innovation, F)
        return step if self.gate.patience is None else self._reconsidered(step, state.first, measured, at)

    def predict(self, updated: GateStep, at: Any) -> GateState:
        first, *others, extra_squares, counts = updated.state
        second, reserve = (
            others if self.gate.patience is None else (self.inner.predict(x, at) for x in others)
        )
        return GateState(self.inner.predict(first, at), second, reserve, extra_squares, counts)

    def outputs(self, updated: GateStep, at: Any) -> Outputs:
        prior = _step_of(updated.state.first).prior
        return self.inner.outputs(updated.state.first, at) | {
            "outliers": where(updated.outliers, 1, 0),
            "restarted": where(updated.restarted, 1, 0),
            "prior": prior.x,
            "prior_cov": prior.P,
            "distance": abs(updated.innovation) / updated.F.diagonal().sqrt(),
        }

    def compared(self, trial: Updated, at: Any) -> tuple[Matrix, Matrix, Matrix]:
        """The innovation to judge, its covariance, and the sensors that have a prediction."""
        return trial.innovation, trial.F, trial.F.diagonal() < math.inf

    def _beyond(self, innovation: Matrix, F: Matrix, measured: Matrix, known: Matrix) -> Matrix:
        """The instruments that contradict the prediction, and the worst that contradicts the others too."""
        pairs = self.gate.same_instrument(F.rows)
        same, judged = F.like(pairs), measured & known

        def excess(errors: Matrix, cov: Matrix, used: Matrix) -> Matrix:
            """How far each instrument's errors are beyond the gate."""
            if pairs.sum() == F.rows:
                return where(used, abs(errors) / cov.diagonal().sqrt(), 0) - GATE
            z = whitener(where(same, cov, 0), used) @ where(used, errors, 0)
            return (same @ minimum(z.square(), 1e30)).sqrt() - _largest_norm(same @ where(used, 1, 0))

        beyond = measured & (excess(innovation, F, judged) > 0)
        if pairs.all():
            return beyond
        # After an outage the prediction is too wide to tell, but the step's other readings are not.
        W = whitener(F, judged := judged & ~beyond)
        given_others = excess(W.T @ (W @ where(judged, innovation, 0)), W.T @ W, judged)
        return beyond | (measured & (given_others > 0) & (given_others >= given_others.max()))

    def _reconsidered(self, step: GateStep, prediction: Any, measured: Matrix, at: Any) -> GateStep:
        """Advance the second estimate, and let it take over if the first is found to be wrong."""
        (first, second, reserve, extra_squares, counts), rejected = step.state, step.outliers
        patience = self.gate.patience
        assert patience is not None
        own = _step_of(first)._replace(innovation=step.innovation)
        streak = where(measured, where(rejected, counts.streak + 1, 0), counts.streak)
        long_out = streak > _LONG * patience
        # A sensor that has long been out must not stand in the way of one that has only now been rejected.
        set_aside = long_out & ((streak > 0) & ~long_out).any()
        offered = measured & ~set_aside
        # Past this variance a restart may have been cut short, so its mean cannot judge a reading.
        limit = own.F.diagonal() * widest(self.dtype) ** 0.5

        def tried(state: Any, count: Matrix) -> tuple[Updated, Matrix, Matrix]:
            trial = _step_of(self.inner.update(state, at))
            F = trial.F.diagonal()
            innovation = trial.innovation * (GATE / _SECOND_GATE)
            taken = offered & (F >= 0) & ~self._beyond(innovation, trial.F, offered, limit >= F)
            return trial, taken, where(measured, where(rejected & taken, count + 1, 0), count)

        on_trust = measured & ~rejected & (own.innovation.square() > GATE**2 * own.sensors.cov.diagonal())
        on_trust = on_trust & ~((streak > 0) & ~long_out).any()
        earlier = _chosen(on_trust.any(), prediction, reserve)
        reserve, kept = self._reserve(earlier, measured & ~on_trust, at)
        # A reserve that is narrow enough to contradict the first estimate is a better start than a wide one.
        narrow = GATE**2 * _step_of(reserve).F.diagonal() < own.innovation.square()
        recalled = (rejected & offered & kept & narrow).any() & ~(offered & ~rejected & ~kept).any()

        running = where(set_aside, 0, counts.explained)
        last, _, continued = tried(second, running)
        anew = ~((running > 0) & (continued > 0)).any() | (recalled & (counts.disputed > 0).any())
        restart = self._restart(own, last, rejected & offered, streak)
        restart = _chosen(recalled, earlier, map_leaves(_first_becomes(restart), prediction, Moments))
        second = _chosen(anew, restart, second)
        trial, taken, explained = tried(second, where(anew, 0, running))
        second = self.inner.update(second, at._replace(observed=taken))
        disputed = (~anew & (counts.disputed > 0)) | (taken & ~kept)

        other = _step_of(second)
        squares = where(other.W.diagonal().square() * limit > 1, other.z.square(), 0) - own.z.square()
        extra_squares = where(anew, 0, extra_squares) + squares.sum()
        plausible = (extra_squares <= _largest_norm(explained.sum()).square()) & (other.P.diagonal() >= 0)
        explained = where((~plausible).any() | (measured & ~rejected & ~taken).any(), 0, explained)

        # Any sensor that still agrees with the first estimate, and sees what was restarted, is heard first.
        silence = where(measured, 0, counts.silence + 1)
        interval = where(measured, counts.silence + 1, counts.interval)
        working = (silence <= _LONG * patience * interval) | (silence < streak.max() - patience)
        witness = working & streak.equals(0)
        change = trial.F.diagonal() + (trial.sensors.value - own.sensors.value).square()
        awaited = where(anew, change > 2 * own.F.diagonal(), counts.awaited > 0)
        agreed = (explained > patience).any() & ~(witness & awaited & ~measured).any()
        # If the model explains the readings in no way and nothing speaks for the estimate, follow them.
        forced = anew & (long_out & (explained > 0)).any() & ~(witness & awaited).any()

        restarted = agreed | forced
        streak, explained = where(agreed & (explained > 0), 0, streak), where(restarted, 0, explained)
        counts = Counts(
            streak, explained, where(awaited & ~measured, 1, 0), silence, interval, where(disputed, 1, 0)
        )
        successor = _chosen(agreed & ~disputed.any(), reserve, second)
        state = GateState(
            _chosen(restarted, successor, first),
            second,
            _chosen(restarted, first, reserve),
            extra_squares,
            counts,
        )
        outliers = where(restarted, measured & ~taken, rejected)
        return step._replace(state=state, outliers=outliers, restarted=restarted)

    def _reserve(self, prediction: Any, offered: Matrix, at: Any) -> tuple[Any, Matrix]:
        """The reserve after this step, and the readings that its own gate let in."""
        trial = _step_of(self.inner.update(prediction, at))
        sound = offered & (trial.F.diagonal() >= 0) & (abs(trial.innovation) < math.inf)
        kept = sound & ~self._beyond(trial.innovation, trial.F, sound, sound)
        return self.inner.update(prediction, at._replace(observed=kept)), kept

    def _restart(self, own: Updated, last: Updated, suspects: Matrix, streak: Matrix) -> Moments:
        """The prediction, with each state as uncertain as the suspect readings would have it be wrong."""
        (x, P), C, F = own.prior, own.sensors.jacobian, own.F.diagonal()
        CP = C @ P
        of_state = (CP * C).sum(1)
        gain = CP / where(of_state > 0, of_state, 1)
        # An error that goes on growing is that of a rate, which only a wider restart reaches.
        grows = (last.innovation * own.innovation > 0) & (abs(last.innovation) < abs(own.innovation))
        wanted = where(suspects, _RESTART_WIDTH * where(grows, streak, 1) * abs(own.innovation), 0)
        most = (widest(self.dtype) * F).sqrt()
        variances = (gain * where(wanted < most, wanted, most)).square().sum(0).T
        # An error too large for one restart is removed in several, each from where the last one ended.
        nearer = ((streak > 1) & (wanted > most) & (abs(last.innovation) < abs(own.innovation) / 100)).any()
        return Moments(where(nearer, last.prior.x, x), P + identity(P.rows, P) * variances)


def _largest_norm(entries: Matrix) -> Matrix:
    """Of so many standard normal entries, about as seldom passed as the gate is by one."""
    return entries.sqrt() + (GATE - 1)


def _step_of(updated: Any) -> Updated:
    return next(leaves(updated, Updated))


def _first_becomes(moments: Moments) -> Any:
    pending = [moments]
    return lambda own: pending.pop() if pending else own


def _chosen(condition: Matrix, if_true: Any, if_false: Any) -> Any:
    """`where` for two trees of the same form."""
    others = leaves(if_false)
    return map_leaves(lambda a: a if (b := next(others)).node == a.node else where(condition, a, b), if_true)


def widest(dtype: torch.dtype) -> float:
    """The factor by which a variance can be widened so that an update still leaves it several digits."""
    return torch.finfo(dtype).eps ** -0.6


def wide_start(cov: Tensor, unknown: Tensor | None, scale: Tensor) -> Tensor:
    """A finite covariance in place of one with `unknown` directions. `scale` is the states' `resolution`."""
    if unknown is None:
        return cov
    reach = reach_of(unknown, scale)
    root = unknown * (widest(cov.dtype) ** 0.5 / reach.masked_fill(reach == 0, math.inf))
    return add_product(cov, root, transpose(root))


def without(y: Tensor, outliers: Tensor) -> Tensor:
    return torch.where(outliers, math.nan, y)


def distance_of(innovation: Tensor, std: Tensor) -> Tensor:
    """In standard deviations, and zero at gaps."""
    return (innovation.detach().abs() / std.detach()).nan_to_num(0, math.inf)


def warn_if_overused(outliers: Tensor, y: Tensor) -> None:
    measured, count = ~y.isnan().expand_as(outliers), outliers.cumsum(-2)
    longest = (count - (count * (measured & ~outliers)).cummax(-2).values).amax((-2, -1))
    many = outliers.sum((-2, -1)) > _TOO_MANY * measured.sum((-2, -1)) + PATIENCE
    if (overused := many | (longest > _TOO_LONG)).any():
        warn(
            f"{name_series(overused)} had so many outliers, or so many in a row, that a sensor has failed or "
            "the model is wrong. Check Q and R, and look for an offset or a jump with detect_faults."
        )
