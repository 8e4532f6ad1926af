"""A user's function inside a step: called through torch, or written out in the step's own graph.

It takes one series at a time. Its arguments are vectors or None, but for the last, which is the step's
number. In a step they are columns. Where a vector has several columns, the function is evaluated at each.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchest.engine.graph import Shape
from torchest.engine.matrix import Matrix, hstack, vstack
from torchest.engine.tracing.recording import Recording, record
from torchest.engine.tracing.translation import Translation, translate


def _use_whole_products(restore: ExitStack) -> None:
    """torch has an older and a newer setting for float32 products, and raises while the two disagree."""
    backends = torch.backends.cuda.matmul, getattr(torch.backends.mkldnn, "matmul", None)
    newer: dict[Any, str] = {x: getattr(x, "fp32_precision", "") for x in backends}
    try:
        older = torch.get_float32_matmul_precision()
    except RuntimeError:
        older = "highest"
    shortened = [backend for backend, own in newer.items() if own not in ("", "none", "ieee")]
    for backend in shortened if older == "highest" else filter(newer.get, newer):
        # "none" follows a wider setting, and reads as that one.
        backend.fp32_precision = "none"
        follows = backend.fp32_precision == newer[backend]
        restore.callback(setattr, backend, "fp32_precision", "none" if follows else newer[backend])
        backend.fp32_precision = "ieee"
    if older != "highest":
        restore.callback(torch.set_float32_matmul_precision, older)
        torch.set_float32_matmul_precision("highest")


@contextmanager
def differentiation() -> Iterator[None]:
    """Leave `torch.inference_mode`, in which there are no Jacobians, and keep the caller's gradient mode.

    f and h run in the data's own dtype, so autocast and shortened float32 products are off meanwhile.
    """
    wanted = torch.is_grad_enabled()
    with ExitStack() as restore:
        for device in ("cpu", "cuda", "mps", "xpu"):
            if torch.is_autocast_enabled(device):
                restore.enter_context(torch.autocast(device, enabled=False))
        _use_whole_products(restore)
        with torch.inference_mode(False), torch.set_grad_enabled(wanted):
            yield


@dataclass(frozen=True, eq=False)
class Function:
    """An input of a filter. `shape` is its result's, and `example` has arguments at which it can be called.

    `reads_step`: it needs the step's number as a Python number, and so cannot be traced. `trainable`: it
    reads tensors that need gradients.
    """

    name: str
    one_series: Callable[..., Tensor]
    shape: Shape
    example: tuple[Tensor | None, ...]
    reads_step: bool = False
    trainable: bool = False

    def record(self) -> Recording:
        """The operations that it runs now, with the values that it reads from elsewhere."""
        return record(self.one_series, self.example, self.name, self.reads_step)

    def inlined(self) -> "Inlined":
        recording = self.record()
        return Inlined(translate(recording.operations), self.shape, recording.constants())

    def evaluate(self, option: tuple[tuple[bool, ...], int], given: Sequence[Tensor]) -> Tensor:
        """For tensors `(size, points, time, groups)`: the value, and beside it any Jacobian."""
        if self.reads_step and given[-1].shape[2] > 1:
            steps = max(x.shape[2] for x in given)
            each = ([x[:, :, min(k, x.shape[2] - 1), None] for x in given] for k in range(steps))
            return torch.cat([self.evaluate(option, one) for one in each], 2)
        (present, variables), batch = option, [max(x.shape[axis] for x in given) for axis in (1, 2, 3)]
        *vectors, k = (x.expand(-1, *batch).flatten(1) for x in given)

        def across(*points: Tensor) -> Tensor:
            flat = iter([*points, *vectors[len(points) :], k[0, 0] if self.reads_step else k[0]])
            arguments = [next(flat) if there else None for there in present]
            axes = tuple(None if x is None or x.ndim == 0 else -1 for x in arguments)
            # vmap's own out_dims=-1 fails for a result that depends on no argument.
            return torch.vmap(self.one_series, axes)(*arguments).movedim(0, -1)

        if not variables:
            return across().reshape(self.shape[0], -1, *batch[1:])
        value, pull_back = torch.func.vjp(across, *(x.contiguous() for x in vectors[:variables]))[:2]
        # The series do not mix, so one reverse pass gives a row of every series' Jacobian.
        if len(value) == 1:
            jacobians = [row.unsqueeze(0) for row in pull_back(torch.ones_like(value))]
        else:
            seeds = torch.eye(len(value), dtype=value.dtype, device=value.device)
            jacobians = torch.vmap(pull_back)(seeds.unsqueeze(-1).expand(-1, -1, value.shape[-1]))
        return torch.cat([value.unsqueeze(1), *jacobians], 1).unflatten(2, batch[1:])


class Called(NamedTuple):
    """A `Function` as a step sees it on the torch routes."""

    function: Matrix

    def __call__(self, *arguments: Matrix | None, variables: int = 0) -> Matrix:
        """The value; and beside it the Jacobian by the first `variables` arguments that are not None."""
        given, (rows, cols) = [x for x in arguments if x is not None], self.function.shape
        cols = cols * max(x.shape[1] for x in given) + sum(x.rows for x in given[:variables])
        option = tuple(x is not None for x in arguments), variables
        return self.function._new("call", (self.function, *given), option, (rows, cols))


class Inlined(NamedTuple):
    """A `Function` as a step sees it on the native routes.

    `constants` is a row of the values that it reads.
    """

    translation: Translation
    shape: Shape
    constants: Any

    def __call__(self, *arguments: Matrix | None, variables: int = 0) -> Matrix:
        given = [x for x in arguments if x is not None]
        entries = [x[i] for x in given for i in range(x.rows)]
        constants = [self.constants[:, i] for i in range(self.constants.shape[1])]
        results = self.translation.results(self.shape, sum(x.rows for x in given[:variables]))
        values, points = self.translation.at(results, entries, constants), max(x.shape[1] for x in given)
        return vstack(*(hstack(*(x.expand(1, points) for x in row)) for row in values))
