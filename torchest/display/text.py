"""Tensors and tables as short text."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchest.linalg.layout import distinct

WIDTH = 88
Z95 = 1.959963984540054
_MOST_ENTRIES = 25


class Text(str):
    """A string that a prompt or a notebook shows as it would be printed."""

    def __repr__(self) -> str:
        return str(self)


def printable(text: str) -> str:
    return "".join(character if character.isprintable() else " " for character in text)


def shortened(text: str, most: int) -> str:
    text = printable(text)
    return text if len(text) <= most else text[: most - 3] + "..."


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'' if count == 1 else 'es' if noun.endswith('s') else 's'}"


def number(value: complex, digits: int = 4) -> str:
    value = value if value.imag else value.real + 0.0
    # A whole part of up to six digits reads better than an exponent.
    whole = len(f"{abs(value):.0f}") if 1 <= abs(value) < 999_999 else 1
    return f"{value:.{max(digits, whole)}g}"


def describe(value: Any, digits: int = 4) -> str:
    """A small tensor's entries; of a larger one, the shape and the range, or how many are true."""
    if not isinstance(value, Tensor):
        return shortened(
            getattr(value, "__name__", type(value).__name__) if callable(value) else str(value), 60
        )
    values, shape = value.detach(), tuple(value.shape)
    if values.is_meta or values.numel() == 0:
        return str(shape)
    if values.dtype == torch.bool:
        return f"{int(values.sum())} of {values.numel()}" if shape else str(bool(values))
    if values.numel() <= _MOST_ENTRIES and len(text := _nested(values.tolist(), digits)) <= WIDTH - 18:
        return text
    return str(shape) if values.is_complex() else f"{shape}, {span(values, digits)}"


def span(values: Tensor, digits: int = 4) -> str:
    """Such as "0.2 to 7", without the NaN."""
    values = distinct(values)
    low, high = values.min(), values.max()
    if low.isnan():
        if (values := values[~values.isnan()]).numel() == 0:
            return "all nan"
        low, high = values.min(), values.max()
    ends = number(low.item(), digits), number(high.item(), digits)
    return f"all {ends[0]}" if low == high else " to ".join(ends)


def _nested(values: Any, digits: int) -> str:
    if isinstance(values, list):
        return f"[{', '.join(_nested(item, digits) for item in values)}]"
    return str(values) if isinstance(values, int) else number(values, digits)


def aligned(rows: Sequence[Sequence[str]], numbers: bool = False) -> list[str]:
    """Columns two spaces apart. With `numbers`, all but the first are set to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        "  ".join(
            cell.rjust(width) if numbers and place else cell.ljust(width)
            for place, (cell, width) in enumerate(zip(row, widths, strict=True))
        ).rstrip()
        for row in rows
    ]
