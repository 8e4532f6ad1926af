"""What an adapter is given, and what it returns. Nothing downstream knows one algorithm from another."""

import inspect
import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

from torch import Tensor

from torchest.runner.scenario.system import System


@dataclass(frozen=True)
class Trajectory:
    """An estimate over time: mean and truth (series, T, size), cov (series, T, size, size).

    It is NaN where there is no estimate. Steps past the end of the data are a forecast.
    """

    names: list[str]
    mean: Tensor
    cov: Tensor | None = None
    truth: Tensor | None = None


@dataclass(frozen=True)
class Parameter:
    """One estimated number per series. `history` is (series, iterations + 1), from the prior on.

    The truth and the bound are (series,) if each run has its own system.
    """

    estimate: Tensor
    stderr: Tensor | None = None
    on_boundary: Tensor | None = None
    history: Tensor | None = None
    truth: float | Tensor | None = None
    bound: float | Tensor | None = None
    low: Tensor | None = None
    high: Tensor | None = None


@dataclass(frozen=True)
class Outcome:
    """failed: (series,). scores: one number or flag per series. progress: (series, iterations).

    diagnostics: results of `diagnose` by stage. covariances: estimated Q, R, S to reuse as a prior.
    tuned: the system with the estimates in it. outliers: (series, T, m), the readings that were left out.
    events: the faults that were found. allan_deviation: of the first series.
    penalties: the first series' values along a curve of trace penalties. is_own_model: `tuned` owes nothing
    to the given model.
    """

    failed: Tensor
    trajectories: dict[str, Trajectory] = field(default_factory=dict)
    innovation: Any = None
    scores: dict[str, Tensor] = field(default_factory=dict)
    parameters: dict[str, Parameter] = field(default_factory=dict)
    progress: dict[str, Tensor] = field(default_factory=dict)
    diagnostics: dict[str, Any] = field(default_factory=dict)
    covariances: dict[str, Tensor] = field(default_factory=dict)
    tuned: System | None = None
    outliers: Tensor | None = None
    events: list[Any] | None = None
    allan_deviation: Any = None
    penalties: dict[str, Tensor] = field(default_factory=dict)
    is_own_model: bool = False


@dataclass(frozen=True)
class Problem:
    """The system as the estimator is told it, with y (series, T, m) and u.

    A simulation also has the true paths and system. `first` marks the chunk that holds run 0, where
    things that are needed only once are computed. `ideal` says that the Cramér-Rao bound applies.
    `faults` are those that every run has. The true paths are in the order of the system's names, and NaN
    for a name that the truth lacks. `drawn` says that each run has its own system: the models may then have a
    batch axis of runs, and every chunk is `first`.
    """

    system: System
    y: Tensor
    u: Tensor | None
    truth: dict[str, Tensor] = field(default_factory=dict)
    true_system: System | None = None
    first: bool = True
    ideal: bool = False
    faults: tuple[Any, ...] = ()
    drawn: bool = False

    @property
    def model(self) -> Any:
        return self.system.model

    @property
    def simulated(self) -> bool:
        return self.true_system is not None

    def without(self, outliers: Tensor | None) -> "Problem":
        return self if outliers is None else replace(self, y=self.y.masked_fill(outliers, math.nan))

    def trajectory(self, quantity: str, estimate: Any) -> Trajectory:
        """Pair a Gaussian estimate of the state, the bias or a noise with its names and truth."""
        return Trajectory(self.system.names[quantity], estimate.mean, estimate.cov, self.truth.get(quantity))


@dataclass(frozen=True)
class Adapter:
    """`run(problem, **options)`, the kinds of model that it takes, and the names of its options."""

    run: Callable[..., Outcome]
    kind: type | tuple[type, ...]
    options: tuple[str, ...]
    tracks: bool
    defaults: dict[str, Any] = field(default_factory=dict)

    def __call__(self, problem: Problem, **options: Any) -> Outcome:
        return self.run(problem, **options)


def adapter(
    kind: type | tuple[type, ...], *, options_of: Callable[..., Any] | None = None, tracks: bool = True
) -> Callable[[Callable[..., Outcome]], Adapter]:
    """Declare an adapter. Its options are its keyword-only arguments, and those of `options_of`.

    `tracks` is False if it returns no trajectories in a simulation.
    """

    def declare(run: Callable[..., Outcome]) -> Adapter:
        arguments = (
            inspect.signature(options_of or run).parameters | inspect.signature(run).parameters
        ).values()
        options = [argument for argument in arguments if argument.kind is argument.KEYWORD_ONLY]
        defaults = {option.name: option.default for option in options if option.default is not option.empty}
        return Adapter(run, kind, tuple(option.name for option in options), tracks, defaults)

    return declare
