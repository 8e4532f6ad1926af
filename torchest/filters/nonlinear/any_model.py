"""The inputs of a nonlinear step from a model of any kind, for the filters that weigh hypotheses."""

from typing import Any, NamedTuple

from torch import Tensor

from torchest.engine.matrix import Matrix, hstack
from torchest.errors import InputError
from torchest.filters.linear.preparation import prepare
from torchest.filters.nonlinear.inputs import Noise, NonlinearInputs, NonlinearProblem
from torchest.filters.nonlinear.options import FilterOptions
from torchest.linalg.timeline import map_tensors
from torchest.models.nonlinear import NonlinearModel
from torchest.models.nonlinear_layout import step_numbers
from torchest.models.validation.arrays import ArrayLike, follow
from torchest.models.validation.measurements import read_measurements


class _Linear(NamedTuple):
    """Stands for f or h."""

    matrix: Any
    offset: Any = None

    def __call__(self, x: Matrix, *others: Matrix | None, variables: int = 0) -> Matrix:
        value = self.matrix @ x if self.offset is None else self.matrix @ x + self.offset
        return hstack(value, self.matrix) if variables else value


def prepare_any(
    model: Any, y: Tensor, u: ArrayLike, options: FilterOptions, caller: str, derivatives: bool = True
) -> NonlinearProblem:
    """Every hypothesis must give y a density, so the start must be finite and R regular."""
    if isinstance(model, NonlinearModel):
        problem = options.prepare(model, y, u, derivatives)[0]
    else:
        problem = _of_linear(model, y, u, caller)
        options.read(model)
    if problem.at.noise_free:
        raise InputError(
            f"{caller} weighs by the density of y, so R cannot be singular. Give each sensor noise."
        )
    return problem


def _of_linear(model: Any, y: Tensor, u: ArrayLike, caller: str) -> NonlinearProblem:
    problem = prepare(model, y, u, caller, apart=True)
    (A, C, R, GQG, GS, observed, noise_free), prior = problem.system, problem.prior
    if prior.unknown is not None:
        raise InputError(
            f"{caller} needs a finite P0, but part of the start is unknown. Say how far off x0 may be."
        )
    measured, input_term = problem.signal[: len(C)], problem.signal[len(C) :]
    at = NonlinearInputs(
        y=measured,
        observed=observed,
        u=None,
        k=step_numbers(problem.steps, y),
        R=R,
        noise=Noise(None, GQG, GS),
        f=_Linear(A, input_term if len(input_term) else None),
        h=_Linear(C),
        G=None,
        x0=prior.mean,
        P0=prior.cov,
        walk=None,
        turn=None,
        biases=0,
        dtype=y.dtype,
        noise_free=y.dtype if noise_free else None,
    )
    at = map_tensors(lambda x: follow(x, y) if x.is_floating_point() else x.to(y.device), at)
    return NonlinearProblem(model, read_measurements(model, y, u), problem.layout, at)
