"""What a filter must define, so that the engine can run it."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from torchest.engine.matrix import Matrix


class Sum(NamedTuple):
    """An output that is added up over the steps."""

    term: Matrix


class Largest(NamedTuple):
    """An output that is never negative, of which only the largest value over the steps is kept."""

    term: Matrix


Outputs = dict[str, Matrix | Sum | Largest]


class Columns(NamedTuple):
    """An input `(rows, series, time, groups)` with a column for each series of a group.

    The series of a group share all other inputs. What does not depend on a column is computed once for them.
    """

    values: Any


class Changing(NamedTuple):
    """An input whose values change while a plan is kept. The code then relies on none of its zeros."""

    values: Any


class MeanMap(NamedTuple):
    """Says that a part s of the state follows `s -> F s + terms without s`."""

    F: Matrix


class CovarianceMap(NamedTuple):
    """Says that a part P of the state follows a Riccati recursion or, without J, a Lyapunov recursion.

    A change dP of P comes out as `F (I + dP J)^-1 dP F'`. That must be regular at P = `reference`, which is
    zero by default. Variances below the column `floor`, and relative errors below `precision`, do no harm.
    """

    F: Matrix
    J: Matrix | None = None
    reference: Matrix | None = None
    floor: Matrix | None = None
    precision: float = 0.0


@dataclass(frozen=True)
class Filter:
    """A recursion over a record. Its fields are options that change the equations, and must be hashable.

    `at` is a named tuple with one step's inputs. A state is a `Matrix` or a tuple of them, of fixed shapes.
    Each method is called only once, to record its equations, so it must not keep or branch on any value.
    """

    def init(self, at: Any) -> Any:
        """The state before the first step."""
        return ()

    def update(self, state: Any, at: Any) -> Any:
        """All that is known once the step's measurement is in."""
        return state

    def predict(self, updated: Any, at: Any) -> Any:
        """The next step's state."""
        return ()

    def outputs(self, updated: Any, at: Any) -> Outputs:
        """By name. Those that a caller does not ask for are not computed.

        A name starts with "_" if the value may differ between routes, as a covariance's factor may.
        """
        return {}

    def init_backward(self, state: Any, at: Any) -> Any:
        """A smoother's backward state after the last step, from the first step's state and inputs."""
        return ()

    def backward(self, later: Any, updated: Any, at: Any) -> tuple[Any, Outputs]:
        """A smoother's backward state before this step, from that after it, and further outputs."""
        return (), {}

    def maps(self, updated: Any, later: Any, at: Any) -> tuple[Any, Any]:
        """For a linear recursion, the map of each part of the state and of the backward state.

        They are optional. With them, the steps can be scanned in parallel, and stop at a steady state.
        """
        return None, None
