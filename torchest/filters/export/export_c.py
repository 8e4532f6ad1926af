"""Writes a model's filter as one C header, and tries it on a record first."""

import math
import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchest.engine.functions import Function, differentiation
from torchest.engine.program import map_leaves
from torchest.engine.run import run
from torchest.engine.tracing.recording import Untraceable
from torchest.errors import InputError, silently, warn
from torchest.filters.adaptive.preparation import read_any_adaptation
from torchest.filters.export.firmware import ALLOWED, FAULTS, floor_of
from torchest.filters.export.functions import Functions, write_functions
from torchest.filters.export.header import header_text
from torchest.filters.export.preparation import Export, prepare_export, require_exportable
from torchest.filters.gate import PATIENCE, read_gate
from torchest.filters.nonlinear.options import FilterOptions
from torchest.linalg.small import diagonal
from torchest.linalg.timeline import TIME, map_tensors, stretch
from torchest.models.continuous import ContinuousModel
from torchest.models.linear import LinearModel
from torchest.models.nonlinear import NonlinearModel
from torchest.models.simulation.simulate import simulate
from torchest.models.validation.arrays import ArrayLike
from torchest.models.validation.measurements import read_series

_DTYPES = {"float64": torch.float64, "float32": torch.float32}
_CHECKED_STEPS = 16
# Each leaves a stand-in of over 100 times the variance with which the exact filter first knows the state.
_NARROWINGS = {torch.float64: (1e2, 1e4, 1e6), torch.float32: (10, 100)}
_NARROW_START = (
    "the first readings hardly tell the unknown states apart, so the header starts from a P0 that is not "
    "wide beside them. Its first error bars may be too narrow. Check that P0, or give one."
)


@torch.no_grad()
def export_c(
    model: LinearModel | ContinuousModel | NonlinearModel,
    path: str | os.PathLike[str],
    *,
    dtype: str | torch.dtype = "float64",
    y: ArrayLike = None,
    u: ArrayLike = None,
    comment: str = "",
    robust: bool = False,
    patience: int | None = PATIENCE,
    together: Sequence[Sequence[int]] | None = None,
    method: str = "extended",
    alpha: float = 1.0,
    beta: float = 2.0,
    kappa: float = 0.0,
    bias_variance: ArrayLike = 0.0,
    forgetting: float | None = None,
    structure: str | Mapping[str, str] = "diagonal",
) -> Path:
    """Write the model's filter as one C99 header that needs no heap, and no library but libm.

    For `tracker.h` it defines `tracker_state`, which starts with `x[n]` and `P[n*n]`; `tracker_init(&s)`;
    `tracker_update(&s, y, u)`; `tracker_predict(&s, u)`; and `tracker_check()`, which filters a short record
    and returns 0 if the answers are right. Update and predict return 0 unless precision was lost. A reading
    that is not finite is a gap, and u may be null without inputs. A `PerStep` matrix, or an uneven dt,
    becomes a further argument.

    The filter is in covariance form, so a wide P0 stands in for an unknown start, and the header states it.
    x0 is the model's, unless the example record shows that an unknown or a default start lies far from it.

    Parameters
    ----------
    model : LinearModel, ContinuousModel or NonlinearModel
        One system, whose step has up to 60,000 operations, as about 17 dense states do.
    path : str or path
        The file to write. Its name starts every name in it.
    dtype : "float64" or "float32"
        Whether the header computes in double or in float.
    y : (T, m), optional
        An example record to try the filter on, with a warning if it would lose precision. Its first steps
        are the check's. By default they are simulated.
    u : (T, q), optional
        That record's inputs. A nonlinear model that has inputs needs them, to tell their number.
    comment : str
        Text for the top of the header, such as the states' names and units.
    robust, patience, together, method, alpha, beta, kappa, bias_variance, forgetting, structure
        As in `OnlineFilter`.

    Returns
    -------
    pathlib.Path

    Examples
    --------
    >>> import tempfile
    >>> import torchest as te
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     text = te.export_c(te.LinearModel(A=0.9, C=1, Q=1, R=4), f"{folder}/level.h").read_text()
    >>> "int level_update(level_state *s, const double *y, const double *u)" in text
    True

    References
    ----------
    ISO/IEC 9899:1999, Programming languages: C.
    """
    require_exportable(model)
    name, precision = _name_of(path), _DTYPES.get(str(dtype).removeprefix("torch."))
    if precision is None:
        raise InputError(f'dtype must be "float64" or "float32", but is {dtype!r}.')
    if not isinstance(comment, str):
        raise InputError(f"comment must be text, but is {comment!r}.")
    options = FilterOptions(method, alpha, beta, kappa, bias_variance)
    gate = read_gate(robust, patience, together, model.sensors)
    adaptation = read_any_adaptation(model, forgetting, structure, None)
    y, u = _example(model, y, u, gate is not None)
    with differentiation():
        export = prepare_export(model, y, u, precision, options, gate, adaptation)
        functions = _written(export)
        answers, fault = _tried(export)
        # A narrower stand-in for an unknown start costs fewer digits.
        for narrowing in (
            (*_NARROWINGS[precision], None) if fault and export.at.given.stand_in is not None else ()
        ):
            narrower = prepare_export(model, y, u, precision, options, gate, adaptation, narrowing)
            if not (trial := _tried(narrower))[1]:
                export, functions, (answers, fault) = narrower, _written(narrower), trial
                fault = _NARROW_START if narrowing is None else fault
                break
    if fault:
        warn(f"In {str(precision).removeprefix('torch.')}, {fault}")

    record = {x: stretch(getattr(export.at.given, x), len(y)) for x in export.arguments} | answers
    tables = {x: own[:, :, :_CHECKED_STEPS, 0].flatten(0, 1).T.numpy() for x, own in record.items()}
    paragraphs = [f"{Path(path).name}: {export.title}, written by torchest.", comment, *export.notes]
    text = header_text(name, precision, functions, paragraphs, tables)
    try:
        Path(path).write_text(text, encoding="ascii", newline="\n")
    except OSError as error:
        raise InputError(f"path: {os.fspath(path)} cannot be written: {error.strerror}.") from error
    return Path(path)


def _name_of(path: Any) -> str:
    name = re.sub(r"[-. ]", "_", Path(path).stem) if isinstance(path, str | os.PathLike) else ""
    if not re.fullmatch(r"[A-Za-z]\w*", name, re.ASCII):
        raise InputError(
            "path must name a file such as tracker.h, whose name starts with a letter and can be part of a "
            f"name in C, but is {path!r}."
        )
    return name


def _example(model: Any, y: ArrayLike, u: ArrayLike, robust: bool) -> tuple[Tensor, Tensor | None]:
    """One record, in float64 on the CPU. A simulated one has a gap, and for a gate a wild reading."""
    y = y if y is None else read_series("y", y, model.sensors, "sensors").cpu().double()
    u = u if u is None else read_series("u", u, None, "inputs").cpu().double()
    batches = {name: x.shape[:-2] for name, x in (("y", y), ("u", u)) if x is not None}
    for name, batch in ({"the model": model.batch_shape} | batches).items():
        if batch:
            raise InputError(
                f"A header holds one filter, but {name} has the batch shape {tuple(batch)}. Index it, as "
                "with [0]."
            )
    if y is not None:
        return y, u
    steps = max(model._lengths().values(), default=_CHECKED_STEPS) if u is None else len(u)
    if u is None and model.inputs:
        u = torch.from_numpy(np.sin(np.arange(steps * model.inputs))).view(steps, -1)
    try:
        with silently():
            drawn = simulate(model, steps, u, device="cpu", dtype=torch.float64)
    except InputError as error:
        cure = " Pass a record's inputs as u." if "u is None" in str(error) else ""
        raise InputError(f"{error}{cure}") from error
    if not drawn.x.isfinite().all():
        raise InputError("The model diverges in a simulation, so the check has no record. Pass one as y.")
    y = drawn.y.clone()
    y[9:10, -1] += 100 * robust * (y[:, -1].max() - y[:, -1].min())
    y[4:5, 0] = math.nan
    return y, u


def _inlined(export: Export) -> Any:
    try:
        return map_leaves(Function.inlined, export.at, Function)
    except Untraceable as error:
        raise InputError(f"The model cannot be exported: {error}.") from None


def _written(export: Export) -> Functions:
    return write_functions(export.filter, _inlined(export), export.arguments, export.shown)


def _tried(export: Export) -> tuple[dict[str, Tensor], str]:
    """The example's right answers, with the `margin` of error of a mean; and how the header would fail."""
    dtype, steps, wanted = (
        export.filter.dtype,
        export.at.given.y.shape[TIME],
        ["x", "P", "status", "later_status"],
    )
    right = found = run(export.filter, export.at, steps, wanted)
    if dtype != torch.float64:
        found = run(export.filter, map_tensors(lambda x: x.to(dtype), _inlined(export)), steps, wanted)
    x, variance = stretch(right["x"], steps), stretch(diagonal(right["P"]), steps)
    # A state that is known exactly has only its rounding.
    rounding = 4 * torch.finfo(dtype).eps * x[:, :, :_CHECKED_STEPS].abs().amax(TIME, keepdim=True)
    margin = ALLOWED[dtype][0] * (variance.abs() + floor_of(export.at.given, dtype)).sqrt() + rounding
    of_variance = ALLOWED[dtype][1] * (variance + margin.square())
    wrong = ((found["x"] - x).abs() > margin) | ((diagonal(found["P"]) - variance).abs() > of_variance)
    status = found["status"].long() | found["later_status"].long()
    return {"x": x, "variance": variance, "margin": margin}, _fault(status.flatten(), wrong.any(0).flatten())


def _fault(status: Tensor, wrong: Tensor) -> str:
    if status.any():
        step = int(status.nonzero()[0])
        name = next(name for bit, name in enumerate(FAULTS) if status[step] & 1 << bit)
        return f"the exported filter reports {name} at step {step} of the example. {FAULTS[name]}"
    return f"rounding spoils the exported filter at step {int(wrong.nonzero()[0])}." if wrong.any() else ""
