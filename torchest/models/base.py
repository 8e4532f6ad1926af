"""What the three models share: validation, sizes, and the batch shape."""

import dataclasses
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, ClassVar, Self

import torch
from torch import Tensor

from torchest._compatibility import State, read_state, versioned
from torchest.display.batched import Batched, Change
from torchest.display.text import counted
from torchest.errors import InputError, silently
from torchest.linalg.layout import Shape
from torchest.models.validation.arrays import ArrayLike, common_batch, require_finite
from torchest.models.validation.covariances import (
    converted,
    require_possible_correlation,
    switched_off,
    valid_covariance,
    valid_start,
)
from torchest.models.validation.matrices import (
    COVARIANCES,
    Matrix,
    PerStep,
    batch_of,
    over_time,
    read_matrices,
)
from torchest.models.validation.trained import following_parameters

if TYPE_CHECKING:
    from torchest.models.linear import LinearModel

# These take the state from one step to the next, so a record of T steps needs only T - 1 of them.
_TRANSITIONS = ("A", "B", "G", "Q", "dt")


class Model(Batched):
    """Base of the frozen dataclasses that describe a system."""

    # The names of each matrix's rows and columns, or of a vector's one axis.
    _AXES: ClassVar[Mapping[str, tuple[str, ...]]]
    _sizes: dict[str, int]
    _batch_shape: Shape

    def __init_subclass__(cls) -> None:
        cls.__init__ = following_parameters(cls.__init__)  # type: ignore[method-assign]

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            # Only a model that follows parameters has no fields of its own.
            if name.startswith("__") or "_trained" not in vars(self):
                raise AttributeError(f"{type(self).__name__} has no attribute {name!r}")
            return getattr(self._trained.current(), name)

    def __getstate__(self) -> State:
        """The arguments that build it again, with any parameters that it follows."""
        trained = vars(self).get("_trained")
        fields = {name: x for name, x in vars(trained.built if trained else self).items() if name[0] != "_"}
        return versioned(fields | (trained.parameters if trained else {}))

    def __setstate__(self, state: State) -> None:
        # A user's subclass may take other arguments, and have attributes of its own.
        kind: Any = next(kind for kind in type(self).__mro__ if Model in kind.__bases__)
        state, names = read_state(state), [field.name for field in dataclasses.fields(kind)]
        with silently():
            kind.__init__(self, **{name: state.pop(name) for name in names if name in state})
        vars(self).update(state)

    def _store(self, **given: ArrayLike) -> None:
        """Validate the matrices and set them as fields. None leaves an optional one out."""
        required = ("E", "A", "C", "Q", "R")
        present = {name: value for name, value in given.items() if value is not None or name in required}
        if isinstance(rule := present.get("P0"), str):
            _require_start_rule(present.pop("P0"), self)
        fields, sizes = read_matrices(present, self._AXES)
        given_R = fields["R"]
        R, off = over_time(given_R), None
        if not (R.detach().abs() < torch.finfo(R.dtype).max / 2).all():
            if isinstance(given_R, Tensor) and (
                R.isnan().any() or R.diagonal(dim1=-2, dim2=-1).isinf().all()
            ):
                require_finite("R", given_R)
            R, off = switched_off(R)
            require_finite("R", R, " Only the rows and columns of a sensor that is off may be NaN or inf.")
            fields["R"] = PerStep(R) if isinstance(given_R, PerStep) else R.squeeze(-3)
        for name in (name for name in COVARIANCES if name in fields):
            cov = fields[name]
            is_start = name == "P0" and isinstance(cov, Tensor)
            fields[name] = valid_start(name, cov) if is_start else valid_covariance(name, cov)  # type: ignore[arg-type]
        for name in given:
            object.__setattr__(self, name, fields.get(name))
        if isinstance(rule, str):
            object.__setattr__(self, "P0", str(rule))
        object.__setattr__(self, "_sizes", sizes)
        object.__setattr__(self, "_batch_shape", common_batch(self._batches()))
        if lengths := self._lengths():
            self._require_steps(max(lengths.values()), "the longest PerStep has")
        if "S" in fields:
            require_possible_correlation(fields["Q"], fields["R"], fields["S"])
        if off is not None:
            vars(self).update(_off=off, _usable_R=fields["R"], R=given_R)

    def _matrices(self) -> dict[str, Matrix]:
        own = vars(vars(self)["_trained"].current() if "_trained" in vars(self) else self)
        fields = {name: own[name] for name in self._AXES if isinstance(own.get(name), (Tensor, PerStep))}
        return fields | {"R": own["_usable_R"]} if "_usable_R" in own else fields

    def _batches(self) -> dict[str, Shape]:
        return {
            name: tuple(value.shape[:-1])
            if isinstance(value, Tensor) and len(self._AXES[name]) == 1
            else batch_of(value)
            for name, value in self._matrices().items()
        }

    def _lengths(self) -> dict[str, int]:
        varying = {name: value for name, value in self._matrices().items() if isinstance(value, PerStep)}
        return {name: over_time(value).shape[-3] for name, value in varying.items()}

    @property
    def _is_limited(self) -> bool:
        """Whether it serves only so many steps."""
        return bool(self._lengths())

    def _require_steps(self, steps: int, source: str) -> None:
        for name, length in self._lengths().items():
            if length != steps and not (length == steps - 1 and name in _TRANSITIONS):
                raise InputError(
                    f"dt has {length} intervals, but {source} {steps}. Give one number, or the time from "
                    "each step to the next."
                    if name == "dt"
                    else f"{name} is a PerStep of {length} steps, but {source} {steps}. Give one matrix for "
                    "each step; A, B, G and Q may leave out the last."
                )

    def _require_reach(self, step: int) -> None:
        for name, length in self._lengths().items():
            if step >= length + (name in _TRANSITIONS):
                raise InputError(f"{name} is a PerStep of {length} steps, so it does not reach step {step}.")

    @property
    def states(self) -> int:
        """n, the size of x."""
        return self._sizes["states"]

    @property
    def sensors(self) -> int:
        """m, the size of y and v."""
        return self._sizes["sensors"]

    @property
    def noises(self) -> int:
        """p, the size of w."""
        return self._sizes["noises"]

    @property
    def inputs(self) -> int:
        """q, the size of u; 0 for a model with neither B nor D."""
        return self._sizes.get("inputs", 0)

    @property
    def batch_shape(self) -> Shape:
        """The leading axes that the matrices broadcast to."""
        return self._batch_shape

    def with_disturbances(self, *, Bd: ArrayLike = None, Cd: ArrayLike = None, variance: ArrayLike) -> Self:
        """This linear model with d integrating disturbances as its last states and noises.

        They are random walks from an unknown start. A model that is not detectable with them is refused,
        unless its A or C changes with time.

        Parameters
        ----------
        Bd : (..., n, d), optional
            Their effect on the next state, or on a continuous model's rates. `Bd=model.B` puts them on u.
        Cd : (..., m, d), optional
            Their effect on the sensors. With neither matrix, each sensor has one of its own.
        variance : (..., d, d)
            Of their change in one step, or a continuous model's intensity. It may be a number or a diagonal.

        Examples
        --------
        >>> import torchest as te
        >>> te.LinearModel(A=0.5, C=2, Q=1, R=1).with_disturbances(variance=0.1).C.tolist()
        [[2.0, 1.0]]

        References
        ----------
        G. Pannocchia and J. B. Rawlings, "Disturbance models for offset-free model-predictive control", 2003.
        """
        from torchest.models.disturbances import with_disturbances

        return with_disturbances(self, Bd, Cd, variance)

    def replace(self, **changes: ArrayLike) -> Self:
        """A validated copy with some fields changed."""
        model: Any = self
        names = [field.name for field in dataclasses.fields(model)]
        if strangers := [name for name in changes if name not in names]:
            raise InputError(f"{type(self).__name__} has no field {strangers[0]}; it has {', '.join(names)}.")
        trained = vars(self).get("_trained")
        return dataclasses.replace(model, **(trained.parameters if trained else {}) | changes)

    def __add__(self, other: "Model") -> "LinearModel":
        """The model whose measurement is the sum of theirs, for linear and continuous models.

        States and noises are stacked in order, R adds, u is shared, and each part keeps its own start.
        """
        from torchest.models.sums import add

        return add(self, other) if isinstance(other, Model) else NotImplemented

    def __radd__(self, other: int) -> Self:
        # The built-in sum begins with 0.
        return self if isinstance(other, int) and other == 0 else NotImplemented

    def _map(self, change: Change) -> Self:
        changes = {}
        for name, value in self._fields().items():
            if isinstance(value, Tensor | PerStep):
                old = value.matrices if isinstance(value, PerStep) else value
                new = change(old, len(self._AXES.get(name, ("steps",))) + isinstance(value, PerStep))
                if new is not old:
                    new = new if new.dtype == old.dtype else converted(name, old, new)
                    changes[name] = PerStep(new) if isinstance(value, PerStep) else new
        return self.replace(**changes) if changes else self

    def _sizes_in_words(self) -> list[str]:
        sizes = {"state": self.states, "sensor": self.sensors, "input": self.inputs}
        sizes["bias"] = self._sizes.get("biases", 0)
        return [counted(size, noun) for noun, size in sizes.items() if size]


def _require_start_rule(rule: str, model: Model) -> None:
    if "A" not in model._AXES:
        raise InputError(f"P0 of a {type(model).__name__} must be a covariance, but is {rule!r}.")
    if rule != "stationary":
        raise InputError(f'P0 must be a covariance or "stationary", but is {rule!r}.')
