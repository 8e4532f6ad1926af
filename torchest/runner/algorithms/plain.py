"""The adapter for a user's own function, `(model, y, u=None, *, options)`."""

import dataclasses
import inspect
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

import torchest as te
from torchest.errors import InputError, warn
from torchest.filters.failures import name_series
from torchest.models.base import Model
from torchest.models.gaussian import Marginals
from torchest.runner.algorithms import noise
from torchest.runner.algorithms.entries import free_entries
from torchest.runner.algorithms.extras import for_data_file
from torchest.runner.algorithms.interface import Adapter, Outcome, Parameter, Problem, Trajectory

# The fields of the library's results, and the quantities that they estimate.
_QUANTITIES = {
    "state": "state",
    "filtered": "state",
    "bias": "bias",
    "process": "process_noise",
    "measurement": "measurement_noise",
}
_COVARIANCES = ("Q", "R", "S")
_EXPECTED = (
    "Return one of torchest's results, a Gaussian of the states, a tuned model, "
    'or a dict such as {"Q": Q, "R": R}.'
)


def plain_adapter(function: Callable[..., Any], key: str) -> Adapter:
    """Its options are the arguments after `u`. It takes any kind of model."""
    name = getattr(function, "__name__", type(function).__name__)
    try:
        signature = inspect.signature(function)
        signature.bind_partial(None, None)
    except (TypeError, ValueError):
        raise InputError(
            f"{key}: {name} must take (model, y, u=None), or be declared with @adapter and take a Problem."
        ) from None
    rest = [
        p for p in list(signature.parameters.values())[2:] if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)
    ]
    takes_u, options = any(p.name == "u" for p in rest), [p for p in rest if p.name != "u"]
    defaults = {p.name: p.default for p in options if isinstance(p.default, str | int | float | dict | None)}

    def run(problem: Problem, **given: Any) -> Outcome:
        for option in options:
            if option.default is option.empty and option.name not in given:
                raise InputError(f"{name} needs its argument {option.name}. Set algorithm.{option.name}.")
        if problem.u is not None and not takes_u:
            raise InputError(f"the model has inputs, and {name} takes none. Give it an argument u.")
        # Copies, since every scheme gets the same data and a user's function may write to them.
        inputs = {"u": None if problem.u is None else problem.u.clone()} if takes_u else {}
        result = function(_like(problem.model, problem.y), problem.y.clone(), **inputs, **given)
        return _Reader(problem, name).outcome(result, (defaults | given).get("structure"))

    return Adapter(run, Model, tuple(p.name for p in options), True, defaults)


def _like(model: Any, y: Tensor) -> Any:
    """A copy whose matrices can be multiplied with the data."""
    copies: dict[str, Any] = {}
    for name, matrix in model._matrices().items():
        varies = isinstance(matrix, te.PerStep)
        copy = (matrix.matrices if varies else matrix).to(y, copy=True)
        copies[name] = te.PerStep(copy) if varies else copy
    return model.replace(**copies)


def _fields(result: Any) -> dict[str, Any]:
    if isinstance(result, te.Gaussian | Tensor | np.ndarray):
        return {"state": result}
    if isinstance(result, Model):
        return {name: getattr(result, name, None) for name in _COVARIANCES}
    if isinstance(result, Mapping):
        return {str(name): value for name, value in result.items()}
    if hasattr(result, "_asdict"):
        return dict(result._asdict())
    if dataclasses.is_dataclass(result):
        return {f.name: getattr(result, f.name) for f in dataclasses.fields(result) if f.name[0] != "_"}
    return {}


class _Reader:
    """Turns what a function returned into an outcome, and warns of each part that it cannot score."""

    def __init__(self, problem: Problem, name: str) -> None:
        self.problem, self.name, self.series = problem, name, len(problem.y)

    def outcome(self, result: Any, structure: Any) -> Outcome:
        problem = self.problem
        fields = {name: value for name, value in _fields(result).items() if value is not None}
        if isinstance(model := fields.get("model"), Model) and not fields.keys() & _COVARIANCES:
            fields = _fields(model) | fields.pop("parameters", {}) | fields
        trajectories = {
            quantity: self.trajectory(field, quantity, fields.pop(field))
            for field, quantity in _QUANTITIES.items()
            if field in fields and not (field == "filtered" and "state" in fields)
        }
        covariances = self.covariances({name: fields.pop(name, None) for name in _COVARIANCES})
        if not trajectories and not covariances:
            held = f" with {', '.join(fields)}" if fields else ""
            raise InputError(
                f"{self.name} returned a {type(result).__name__}{held}, which has no estimate of the states "
                f"or of Q and R. {_EXPECTED}"
            )
        if covariances and structure is None:
            structure = dict.fromkeys(_COVARIANCES, "fixed") | {
                name: "full" if name == "S" else "diagonal" for name in covariances
            }
        entries = (
            [e for e in free_entries(structure, problem.system.noise) if e.matrix in covariances]
            if covariances
            else []
        )
        self.check_entries(covariances, entries)

        if "failed" in fields:
            failed = self.shaped("failed", fields.pop("failed"), ()) != 0
        else:
            failed = torch.zeros(self.series, dtype=torch.bool, device=problem.y.device)
            for trajectory in trajectories.values():
                failed |= ~trajectory.mean.isfinite().flatten(1).all(1)
        for matrices in covariances.values():
            failed |= ~matrices.isfinite().flatten(1).all(1)

        if isinstance(result, te.NoiseEstimate) and covariances:
            outcome = dataclasses.replace(noise._outcome(result, entries, problem), failed=failed)
        else:
            errors = {
                n: self.shaped(f"{n}_stderr", fields.pop(f"{n}_stderr"), M.shape[1:])
                for n, M in covariances.items()
                if f"{n}_stderr" in fields
            }
            parameters = {
                entry.name: Parameter(
                    covariances[entry.matrix][:, entry.row, entry.column],
                    errors[entry.matrix][:, entry.row, entry.column] if entry.matrix in errors else None,
                )
                for entry in entries
            }
            innovation = fields.pop("innovation", None)
            told = problem.system.noise if covariances else {}
            prior = {n: M.to(problem.y).expand(self.series, -1, -1) for n, M in told.items()}
            outcome = Outcome(
                failed,
                trajectories,
                innovation=None if innovation is None else self.innovation(innovation),
                scores=self.scores(fields, type(result).__module__.split(".")[0] == "torchest"),
                parameters=parameters,
                covariances={name: prior[name] for name in "QR"} | covariances if covariances else {},
            )
        if problem.simulated:
            with_truth = covariances and problem.first
            return noise._with_truth(problem, outcome, entries, structure) if with_truth else outcome
        if not isinstance(problem.model, te.LinearModel) and (covariances or not hasattr(problem.model, "C")):
            return outcome
        if not trajectories:
            return noise._with_tuned_states(problem, outcome)
        has_no_band = "state" in trajectories and trajectories["state"].cov is None
        return outcome if has_no_band else for_data_file(problem, outcome)

    def tensor(self, field: str, value: Any) -> Tensor:
        try:
            return (
                torch.as_tensor(value if isinstance(value, Tensor) else np.array(value))
                .detach()
                .to(self.problem.y)
            )
        except (TypeError, ValueError, RuntimeError):
            raise InputError(
                f"{self.name} returned a {type(value).__name__} as {field}. {_EXPECTED}"
            ) from None

    def shaped(self, field: str, value: Any, shape: tuple[int, ...]) -> Tensor:
        """With one entry for each run."""
        values, expected = self.tensor(field, value), (self.series, *shape)
        if values.shape != expected:
            raise InputError(
                f"{self.name} returned {field} of shape {tuple(values.shape)}, and {expected} was expected: "
                f"y has shape {tuple(self.problem.y.shape)}, which is (runs, steps, sensors)."
            )
        return values

    def gaussian(self, field: str, estimate: Any, size: int) -> tuple[Tensor, Tensor | None]:
        is_gaussian = isinstance(estimate, te.Gaussian)
        mean = self.shaped(field, estimate.mean if is_gaussian else estimate, (self.problem.y.shape[1], size))
        if isinstance(estimate, Marginals):
            return mean, self.tensor(field, estimate.std).square().diag_embed()
        if not is_gaussian or estimate.cov is None:
            return mean, None
        cov = self.tensor(f"{field}.cov", estimate.cov)
        full = (*mean.shape, size)
        if cov.shape not in (full, full[1:], full[2:], (1, *full[1:])):
            self.shaped(f"{field}.cov", cov, full[1:])
        return mean, cov.expand(full)

    def trajectory(self, field: str, quantity: str, estimate: Any) -> Trajectory:
        names = self.problem.system.names[quantity]
        return Trajectory(
            names, *self.gaussian(field, estimate, len(names)), self.problem.truth.get(quantity)
        )

    def innovation(self, estimate: Any) -> te.Gaussian | None:
        mean, cov = self.gaussian("innovation", estimate, self.problem.y.shape[-1])
        if cov is None:
            self.skip("innovation", "it has no covariance")
        return None if cov is None else te.Gaussian(mean, cov)

    def covariances(self, given: dict[str, Any]) -> dict[str, Tensor]:
        """Those that were estimated. One that is still the model's own was not."""
        found, system = {}, self.problem.system
        for name, value in given.items():
            if value is None:
                continue
            prior, matrices = system.noise[name].to(self.problem.y), self.tensor(name, value)
            if matrices.shape == prior.shape and torch.equal(matrices, prior):
                continue
            if (
                name == "S"
                and matrices.shape[-2:] == prior.shape[-2:]
                and not (matrices != prior).logical_and(matrices.isfinite()).any()
            ):
                continue
            if name == "Q" and system.continuous and not isinstance(system.model, te.ContinuousModel):
                raise InputError(
                    f"{self.name} was given the sampled model, and its Q cannot be compared with the "
                    "continuous model's intensity. Give the discrete matrices, with model.continuous=false."
                )
            found[name] = self.shaped(
                name,
                matrices[None] if matrices.ndim == 2 and self.series == 1 else matrices,
                prior.shape[-2:],
            )
        return found

    def check_entries(self, covariances: dict[str, Tensor], entries: list[Any]) -> None:
        for name, matrices in covariances.items():
            if name != "S" and (negative := (matrices.diagonal(dim1=-2, dim2=-1) < 0).any(-1)).any():
                warn(f"{name_series(negative)} got a negative variance in {name} from {self.name}.")
            prior = self.problem.system.noise[name].to(matrices)
            moved = (matrices.isfinite() & ~torch.isclose(matrices, prior, rtol=1e-6, atol=0)).any(0).cpu()
            for entry in (entry for entry in entries if entry.matrix == name):
                moved[entry.row, entry.column] = False
            if (moved if name == "S" else moved.triu()).any():
                self.skip(
                    f"part of {name}",
                    'only its diagonal is, unless the function has an option structure="full"',
                )

    def scores(self, fields: dict[str, Any], is_ours: bool) -> dict[str, Tensor]:
        """Any number for each run is averaged over the runs."""
        scores = {}
        for field, value in fields.items():
            if isinstance(value, Tensor | np.ndarray) and value.shape == (self.series,):
                scores[field] = self.tensor(field, value)
            elif not is_ours:
                self.skip(
                    field,
                    f"it is no number for each run, and none of {', '.join([*_QUANTITIES, *_COVARIANCES])}",
                )
        return scores

    def skip(self, field: str, reason: str) -> None:
        warn(f"Of what {self.name} returned, {field} is not scored: {reason}.")
