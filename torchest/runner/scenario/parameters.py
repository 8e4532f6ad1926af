"""Named parameters in a model's matrices, as in `A: [[-1/tau]]`."""

import ast
import keyword
import math
import operator
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchest.errors import InputError
from torchest.runner.config import keys
from torchest.runner.config.settings import Settings

Values = Mapping[str, Tensor]

_OPERATORS: dict[type, Callable[..., Tensor]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
_FUNCTIONS = {name: getattr(torch, name) for name in ("exp", "log", "sqrt", "sin", "cos", "tan", "tanh")}
# The others are columns of runs.csv.
_RESERVED = (*_FUNCTIONS, "pi", "inf", "nan", "run", "failed", "converged", "iterations", "log_likelihood")
_LONGEST = 500


def read_values(given: Any, key: str) -> dict[str, float]:
    found = keys.mapping(given, key, "{tau: 100}")
    for name in found:
        if not str(name).isidentifier() or keyword.iskeyword(name) or name in _RESERVED:
            raise InputError(f"{key}: {name!r} cannot name a parameter. Choose a word such as tau or gain_1.")
    return {name: keys.number(value, f"{key}.{name}") for name, value in found.items() if value is not None}


def parameter_values(settings: Settings) -> dict[str, float]:
    """Each layer sets those that it names."""
    values: dict[str, float] = {}
    for setting in (layer["parameters"] for layer in reversed(settings.layers) if "parameters" in layer):
        settings.read.add(setting.key)
        values |= read_values(setting.value, setting.key)
    return values


def drawn_parameters(settings: Settings) -> dict[str, Tensor]:
    """(runs,) values of those that each run draws for itself, and that no higher layer sets."""
    drawn: dict[str, Tensor | None] = {}
    for setting in (layer["parameters"] for layer in reversed(settings.layers) if "parameters" in layer):
        for name in read_values(setting.value, setting.key):
            drawn[name] = torch.from_numpy(setting.by_run[name]) if setting.by_run else None
    return {name: values for name, values in drawn.items() if values is not None}


@dataclass(frozen=True)
class Expression:
    """Arithmetic on numbers and parameters. It is never run as code."""

    tree: ast.expr
    names: frozenset[str]

    @staticmethod
    def parse(text: str) -> "Expression | None":
        try:
            tree = (
                ast.parse(text.strip().replace("^", "**"), mode="eval").body if len(text) < _LONGEST else None
            )
            names: set[str] = set()
            if tree is None:
                return None
            _evaluate(tree, lambda name: names.add(name) or torch.ones(()))  # type: ignore[func-returns-value]
        except (SyntaxError, ValueError, OverflowError, RecursionError, MemoryError):
            return None
        return Expression(tree, frozenset(names))

    def __call__(self, values: Values) -> Tensor:
        return _evaluate(self.tree, values.__getitem__)


def _evaluate(node: ast.expr, value_of: Callable[[str], Tensor]) -> Tensor:
    match node:
        case ast.Constant(int() | float() as number) if not isinstance(number, bool):
            return _constant(number)
        case ast.Name(name):
            return _constant(math.pi) if name == "pi" else value_of(name)
        case ast.UnaryOp(op, operand) if type(op) in _OPERATORS:
            return _OPERATORS[type(op)](_evaluate(operand, value_of))
        case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
            return _OPERATORS[type(op)](_evaluate(left, value_of), _evaluate(right, value_of))
        case ast.Call(ast.Name(name), [argument], []) if name in _FUNCTIONS:
            return _FUNCTIONS[name](_evaluate(argument, value_of))
    raise ValueError("not arithmetic")


def _constant(number: float) -> Tensor:
    return torch.tensor(float(number), dtype=torch.float64, device="cpu")


def as_tensors(values: Mapping[str, float]) -> dict[str, Tensor]:
    return {name: _constant(value) for name, value in values.items()}


class Entries:
    """The entries of the matrices that have parameters.

    Such a matrix is held as the indices of its entries here. Index 0 is zero, so it can be repeated along
    axes, or multiplied by an identity, just as a matrix of numbers is.
    """

    def __init__(self, values: Mapping[str, float]) -> None:
        self.values = values
        self.entries: list[Expression | float] = [0.0]

    @property
    def names(self) -> set[str]:
        return {name for entry in self.entries if isinstance(entry, Expression) for name in entry.names}

    def has_any(self, value: Any) -> bool:
        """Text that stands alone may also name a stored array, so it counts only if its names are known."""
        if isinstance(value, list):
            return any(self.has_any(item) or is_name(item) for item in value)
        found = Expression.parse(value) if is_name(value) else None
        return found is not None and found.names <= self.values.keys()

    def indices(self, value: Any, key: str) -> Any:
        """Nested as the value is."""
        if isinstance(value, list):
            return [self.indices(item, key) for item in value]
        self.entries.append(self._expression(value, key) if is_name(value) else keys.number(value, key))
        return len(self.entries) - 1

    def of_runs(self, name: str, matrices: np.ndarray) -> tuple[np.ndarray, dict[str, Tensor]]:
        """Make a parameter of each entry of (runs, ...) matrices. Returns their indices, and their values."""
        columns = torch.from_numpy(matrices).reshape(len(matrices), -1).unbind(1)
        values = {f"{name}[{i}]": column for i, column in enumerate(columns)}
        self.entries += [Expression(ast.Name(entry), frozenset()) for entry in values]
        return np.arange(len(self.entries) - len(values), len(self.entries)), values

    def _expression(self, text: str, key: str) -> Expression:
        if (found := Expression.parse(text)) is None:
            raise InputError(
                f"{key}: expected a number, got {text!r}. An entry may also use parameters, with + - * / ^ "
                f"and {', '.join(_FUNCTIONS)}."
            )
        for name in sorted(found.names - self.values.keys()):
            hint = keys.suggest(name, list(self.values)) if self.values else ""
            raise InputError(
                f"{key}: expected a number, got {text!r}. If {name} is a parameter, give it a value, as in "
                f"model.parameters.{name}=1. {hint}".strip()
            )
        return found

    def fill(self, indices: np.ndarray, values: Values) -> Tensor:
        """The parameters' batch axes come first."""
        used, places = np.unique(indices.astype(np.int64), return_inverse=True)
        own = (self.entries[index] for index in used)
        found = [entry(values) if isinstance(entry, Expression) else _constant(entry) for entry in own]
        device = next(iter(values.values())).device if values else "cpu"
        table = torch.stack(torch.broadcast_tensors(*(entry.to(device) for entry in found)), -1)
        return table[..., torch.as_tensor(places.reshape(indices.shape), device=device)]


def is_name(value: Any) -> bool:
    """Text that does not spell a number."""
    if not isinstance(value, str):
        return False
    try:
        float(value)
    except ValueError:
        return True
    return False
