"""Pivoting and Householder's reflections for a step, in which a choice is a mask and never an index."""

import numpy as np

from torchest.engine.matrix import Matrix, identity, placed, vstack, where

# Entries so near the largest count as equal to it, so that rounding does not decide between them.
_TIE = 0.999


def largest_entry(sizes: Matrix) -> Matrix:
    """Marks the first of the largest entries of a row or a column, or none if all are zero."""
    if sizes.shape[1] == 1 and sizes.rows > 1:
        return largest_entry(sizes.T).T
    near = (sizes >= _TIE * sizes.max()) & (sizes > 0)
    return near & (near @ near.like(np.tri(near.shape[1], k=-1).T)).equals(0)


def narrowing_rotation(factor: Matrix) -> Matrix:
    """The orthogonal T for which `factor T` is zero past its first `rows` columns.

    T is not unique, so it differs between routes. Only the torch routes' tape gives its derivative.
    """
    size, width = factor.shape
    if not factor.graph.native:
        return factor._new("narrowing_rotation", (factor,), None, (width, width))
    rows, free, pivots = vstack(factor, identity(width, factor)), factor.like(np.ones((1, width))), []
    for _ in range(size):
        x, rows = where(free, rows[0], 0), rows[1:]
        largest = abs(x).max()
        x = where(largest > 0, x / largest, 0)
        # A reflection onto the largest entry keeps the digits of the small ones (Powell and Reid 1969).
        pivots.append(pivot := largest_entry(where(largest > 0, abs(x), free)))
        x = where(largest > 0, x, pivot)
        length, leading = x.square().sum().sqrt(), where(pivot, x, 0).sum()
        v = x + pivot * where(leading < 0, -length, length)
        rows = rows - (rows @ v.T) @ (v / (length * (length + abs(leading))))
        free = free - pivot
    place = free @ free.like(np.tri(width).T)
    others = place.equals(np.arange(1, width - size + 1)[:, None]) * free
    return rows @ vstack(*pivots, others).T


def square_factor(factor: Matrix) -> Matrix:
    """A factor of the same covariance with as many columns as rows."""
    size, width = factor.shape
    if width <= size:
        return placed(factor, 0, 0, (size, size))
    return factor @ narrowing_rotation(factor)[:, :size]
