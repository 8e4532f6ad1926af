"""When and where a fault began, by generalised likelihood ratios."""

import math
from dataclasses import dataclass, field, replace
from typing import Any, Self

import torch
from torch import Tensor

from torchest._compatibility import Pickled
from torchest.display.batched import Batched, selecting
from torchest.display.origin import sensor_names, state_names
from torchest.display.over_time import first_series
from torchest.display.text import counted, number, shortened
from torchest.errors import InputError, warn
from torchest.filters.failures import flag_failures, name_series
from torchest.filters.linear.preparation import prepare
from torchest.filters.linear.problem import LinearProblem
from torchest.identification.analysis.faults.evidence import Evidence, apart, evidence_of
from torchest.identification.analysis.faults.linearized import linearized
from torchest.identification.analysis.faults.search import Search
from torchest.identification.analysis.faults.signatures import Signatures, pass_for_signatures
from torchest.identification.analysis.faults.threshold import threshold_for
from torchest.linalg.memory import memory_for, require_memory
from torchest.linalg.small import diagonal
from torchest.linalg.timeline import map_tensors, stretch
from torchest.models.base import Model
from torchest.models.descriptor import DescriptorModel
from torchest.models.nonlinear import NonlinearModel
from torchest.models.validation.arrays import ArrayLike
from torchest.models.validation.labels import labelled
from torchest.smoothers.outliers import warn_if_rounded

# A series may have this many events, or if that is more, one for so many readings.
_MOST_EVENTS, _READINGS_PER_EVENT = 300, 10
_SEARCH_BYTES = 1 << 28
_MOST_PRINTED = 10
# In standard deviations. Past the first, the rounding of a jump's size would pass for further events. A
# reading past the second has too few digits for its noise, as a code for a gap has, and is a spike at once.
_LARGEST, _ONLY_ROUNDING = 1e11, 1e15


@dataclass(frozen=True)
class Fault(Pickled):
    """One event.

    Attributes
    ----------
    series : int
        Its place in the flattened batch; 0 for a single series.
    step : int
        The first sample that shows it.
    kind : "spike", "offset" or "jump"
        One wrong reading of sensor `index`, a lasting error of that sensor, or a jump in state `index`. A
        nonlinear model's biases count as further states, after its n own. A level that comes back within 12
        steps is reported as spikes.
    index : int
    size, stderr : float
        In the units of that sensor or state, estimated together with the series' other events.
    alternatives : tuple of (kind, index)
        Other explanations that the data cannot tell from this one.

    Examples
    --------
    >>> import torchest as te
    >>> te.detect_faults(te.LinearModel(A=1, C=1, Q=0, R=1), [0] * 8 + [9] * 8).events[0].alternatives
    (('offset', 0),)
    """

    series: int
    step: int
    kind: str
    index: int
    size: float
    stderr: float
    alternatives: tuple[tuple[str, int], ...] = ()
    # The step at which a state moved, which may be before it shows.
    _onset: int = field(default=0, repr=False, compare=False)


@dataclass(frozen=True, eq=False, repr=False)
class FaultResult(Batched):
    """What `detect_faults` returns.

    Attributes
    ----------
    events : list of Fault
        By series, and then by step.
    threshold : (...)
        How many standard errors from zero an event must be.
    failed : (...)
        Marks the series that held an infinity or diverged. They have no events.

    Examples
    --------
    >>> import torchest as te
    >>> te.detect_faults(te.LinearModel(A=1, C=1, Q=1, R=1), [0, 1, 0, 2]).events
    []
    """

    events: list[Fault]
    threshold: Tensor
    failed: Tensor
    _origin = None

    def to_frame(self) -> Any:
        """A data frame with a row for each event.

        Its columns are the fields of a `Fault`, the `name` of that sensor or state, and, if y was a data
        frame, the `time` that its index gives the step.
        """
        from torchest.display.frames import labels_at, table_of

        kinds = {"series": int, "step": int, "kind": str, "index": int, "size": float, "stderr": float}
        columns = {name: ([getattr(x, name) for x in self.events], kind) for name, kind in kinds.items()}
        frame = table_of(columns | {"alternatives": ([x.alternatives for x in self.events], object)})
        frame.insert(4, "name", table_of({"name": (self._names(), object)})["name"])
        if self._origin is not None and self._origin.indexes is not None:
            frame.insert(
                2, "time", labels_at(self._origin, self.batch_shape, columns["series"][0], columns["step"][0])
            )
        return frame

    def plot(self, *, ax: Any = None) -> Any:
        """Draw each sensor's data with the events marked, and return the axes. Of a batch, the first."""
        from torchest.display.plots import plot_events

        if self._origin is None:
            raise InputError("This result does not hold its data. Draw that of detect_faults.")
        one, series = first_series(self, self.batch_shape)
        return plot_events(one._origin, one.events, one._names(), series, ax)

    def __getitem__(self, series: Any) -> Self:
        """The events get the places that their series have among those chosen."""
        chosen, batch = super().__getitem__(series), self.batch_shape
        places = selecting(batch, series)(torch.arange(math.prod(batch), device="cpu").view(batch), None)
        by_series: dict[int, list[Fault]] = {}
        for event in self.events:
            by_series.setdefault(event.series, []).append(event)
        vars(chosen)["events"] = [
            replace(event, series=new)
            for new, old in enumerate(places.flatten().tolist())
            for event in by_series.get(old, ())
        ]
        return chosen

    def _names(self) -> list[Any]:
        """Of each event's sensor or state."""
        origin, size = self._origin, 1 + max((event.index for event in self.events), default=0)
        states = state_names(origin, size if origin is None or origin.C is None else origin.C.shape[-1])
        sensors = sensor_names(origin, size)
        return [(states if event.kind == "jump" else sensors)[event.index] for event in self.events]

    def _sizes_in_words(self) -> list[str]:
        return [counted(len(self.events), "event")]

    def _rows(self) -> list[list[str]]:
        rows = [
            [
                (f"series {event.series}, " if self.batch_shape else "") + f"step {event.step}",
                f"{event.kind} of {number(event.size)} ± {number(event.stderr, 2)} in "
                + shortened(str(name), 30)
                + (", or another cause" if event.alternatives else ""),
            ]
            for event, name in zip(self.events[:_MOST_PRINTED], self._names(), strict=False)
        ]
        more = [["...", f"{len(self.events) - len(rows)} more"]] * (len(self.events) > len(rows))
        return rows + more + [row for row in super()._rows() if row[0] != "events"]


@labelled
@torch.no_grad()
def detect_faults(
    model: Model, y: ArrayLike, u: ArrayLike = None, *, false_alarm: float = 0.01
) -> FaultResult:
    """Find spikes, lasting sensor offsets and jumps of the state, each with its time, place and size.

    The model's Q and R must be those without faults, as `robust=True` estimates them. A nonlinear model is
    linearised about the path of `separate_bias_filter`, so its false-alarm rate is approximate.

    Parameters
    ----------
    model : LinearModel, ContinuousModel or NonlinearModel
    y : (..., T, m)
        The measurements, with NaN for gaps.
    u : (..., T, q), optional
        The inputs.
    false_alarm : float
        The chance of any event in a series that has no fault.

    Returns
    -------
    FaultResult
        The search stops, with a warning, at 300 events in a series or at one for every ten readings,
        whichever is more.

    Examples
    --------
    >>> import torchest as te
    >>> y = [0, 0, 0, 8, 0, 0, 0, 0, 0, 5, 5, 5, 5, 5, 5, 5, 5]
    >>> events = te.detect_faults(te.LinearModel(A=1, C=1, Q=0, R=1), y).events
    >>> [(event.kind, event.step, round(event.size, 3), round(event.stderr, 2)) for event in events]
    [('spike', 3, 8.0, 1.06), ('jump', 9, 5.0, 0.5)]

    References
    ----------
    Willsky and Jones, A generalized likelihood ratio approach to the detection and estimation of jumps in
    linear systems, 1976.
    de Jong and Penzer, Diagnosing shocks in time series, 1998.
    """
    if isinstance(false_alarm, bool) or not isinstance(false_alarm, float) or not 1e-12 <= false_alarm <= 0.5:
        raise InputError(f"false_alarm must be a chance from 1e-12 to 0.5, but is {false_alarm!r}.")
    if isinstance(model, DescriptorModel):
        raise InputError(
            "detect_faults does not take a DescriptorModel, as a jump of one state would break its "
            "constraints. For spikes, use smooth with robust=True."
        )
    if isinstance(model, NonlinearModel):
        problem, lost = linearized(model, y, u)
    else:
        problem, lost = prepare(model, y, u, "detect_faults"), None
    layout, at_once, forward = problem.layout, _series_at_once(problem), pass_for_signatures(problem)
    signatures = Signatures(forward)

    def unpacked(values: Tensor) -> Tensor:
        return layout.unpack_numbers(values.T[None, :, None]).to(problem.like.device)

    if lost is None:
        sound = (
            signatures.innovations.isfinite().all(-1) & forward.found["log_normaliser"][0, :, 0].T.isfinite()
        )
        lost = flag_failures(
            ~unpacked(sound), map_tensors(lambda x: x.to(problem.like.device), problem.record.corrupt)
        )
    warn_if_rounded(forward, "The events")
    threshold = threshold_for(signatures, false_alarm).sqrt().expand(problem.groups, problem.series)
    failed = layout.pack_vectors(lost.to(threshold.device)[..., None, None])[0, :, 0].T
    alone, m = evidence_of(signatures), signatures.sensors
    weights = diagonal(stretch(forward.found["W"], problem.steps))
    codes = ((problem.signal[:m] * weights).abs() > _ONLY_ROUNDING).permute(3, 1, 2, 0)
    suspect = ((alone.z.amax((2, 3)) > threshold) | codes.any((2, 3))) & ~failed
    most, events = max(_MOST_EVENTS, problem.steps * m // _READINGS_PER_EVENT), []
    unfinished, vast = torch.zeros_like(suspect), torch.zeros_like(suspect)
    for chunk in suspect.nonzero().split(at_once) if suspect.any() else ():
        some = chunk.unbind(1)
        own = Evidence(alone.size[some], alone.variance[some])
        search = Search(apart(problem, *some), own, threshold[some][:, None, None], codes[some])
        unfinished[some] = search.run(most)
        vast[some] = (search.accepted & (search.evidence.z > _LARGEST))[..., m:].any((1, 2))
        events += _events(problem, signatures, search, some)
    if unfinished.any():
        warn(
            f"{name_series(unpacked(unfinished))} had more events than are reported. Check Q and R, or split "
            "the record."
        )
    if vast.any():
        warn(f"{name_series(unpacked(vast))} had a jump so large that its rounding may show as other events.")
    events.sort(key=lambda event: (event.series, event.step))
    return FaultResult(events, unpacked(threshold).to(problem.like.dtype), lost.to(problem.like.device))


def _series_at_once(problem: LinearProblem) -> int:
    """For the search, in which each series has its own covariances."""
    size, per_step = len(problem.system.A) + len(problem.system.C), 8 * problem.steps
    fixed = per_step * problem.groups * (8 * size**2 + 20 * size * problem.series)
    each = per_step * (12 * size**2 + 60 * size)
    require_memory(fixed + each, problem.signal.device, "detect_faults")
    spare = memory_for(fixed + each * problem.groups * problem.series, problem.signal.device) - fixed
    return max(1, int(min(spare / 2, _SEARCH_BYTES) // each))


def _events(
    problem: LinearProblem, signatures: Signatures, search: Search, some: tuple[Tensor, ...]
) -> list[Fault]:
    """`some` has the group of each series of the search, and its place in that group."""
    layout, families, found = problem.layout, signatures.families, search.accepted
    places = torch.arange(math.prod(layout.batch), device=found.device).view(*layout.batch, 1, 1)
    which, onsets, kinds = found.nonzero().unbind(1)
    columns = (
        layout.pack_vectors(places)[0, :, 0].T[some][which],
        signatures.first_steps(some[0][which], onsets, kinds),
        kinds,
        search.evidence.size[found],
        search.evidence.variance[found].sqrt(),
        search.alternatives(),
        onsets,
    )
    events = []
    for series, step, family, size, stderr, marks, onset in zip(*(x.tolist() for x in columns), strict=True):
        others = tuple(families[i] for i, marked in enumerate(marks) if marked and i != family)
        kind, index = families[family]
        events.append(Fault(series, step, kind, index, size, stderr, others, onset))
    return events
