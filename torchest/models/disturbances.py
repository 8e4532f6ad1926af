"""Appends integrating disturbances to a model, as offset-free control needs."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchest.errors import InputError
from torchest.linalg.pencil import balance, eye_like
from torchest.linalg.small import precise
from torchest.models.continuous import ContinuousModel
from torchest.models.linear import LinearModel
from torchest.models.validation.arrays import ArrayLike, common_batch, follow
from torchest.models.validation.covariances import valid_covariance
from torchest.models.validation.matrices import PerStep, hold_last, over_time, read_matrices, transform

# Q is the disturbances' own, so that a list of variances is read as a diagonal.
_AXES = {
    "C": ("sensors", "states"),
    "Bd": ("states", "disturbances"),
    "Cd": ("sensors", "disturbances"),
    "Q": ("disturbances", "disturbances"),
}


def with_disturbances(model: Any, Bd: ArrayLike, Cd: ArrayLike, variance: ArrayLike) -> Any:
    if not isinstance(model, LinearModel | ContinuousModel):
        raise InputError(f"with_disturbances is for linear models, but this is a {type(model).__name__}.")
    like, n, m = precise(over_time(model.A)), model.states, model.sensors
    given = {"C": like.new_zeros(m, n), "Bd": Bd, "Cd": 1.0 if Bd is None and Cd is None else Cd}
    try:
        read, sizes = read_matrices(
            {name: x for name, x in given.items() if x is not None} | {"Q": variance}, _AXES
        )
        read["Q"] = valid_covariance("Q", read["Q"])
    except InputError as error:
        raise InputError(str(error).replace("Q", "variance")) from None
    common_batch(
        {"the model": model.batch_shape} | {name: over_time(x).shape[:-3] for name, x in read.items()}
    )
    count, still = sizes["disturbances"], float(isinstance(model, LinearModel))
    eye = torch.eye(count, dtype=like.dtype, device=like.device)
    Bd, Cd = read.get("Bd", like.new_zeros(n, count)), read.get("Cd", like.new_zeros(m, count))

    def joined(left: Any, right: Any, diagonal: bool = False) -> Any:
        a, b = (follow(over_time(x), like) for x in (left, right))
        if diagonal:
            a, b = pad(a, (0, 0, 0, b.shape[-2])), pad(b, (0, 0, a.shape[-2], 0))
        a, b = hold_last(a, b.shape[-3]), hold_last(b, a.shape[-3])
        lead = torch.broadcast_shapes(a.shape[:-2], b.shape[:-2])
        whole = torch.cat([a.expand(*lead, -1, -1), b.expand(*lead, -1, -1)], -1)
        return (
            PerStep(whole) if isinstance(left, PerStep) or isinstance(right, PerStep) else whole.squeeze(-3)
        )

    changes = {
        "A": transform(
            joined(model.A, Bd), lambda A: pad(A, (0, 0, 0, count)) + pad(still * eye, (n, 0, n, 0))
        ),
        "C": joined(model.C, Cd),
        "G": joined(model.G, eye, diagonal=True),
        "Q": joined(model.Q, read["Q"], diagonal=True),
    }
    for name in "BS":
        if (matrix := getattr(model, name, None)) is not None:
            changes[name] = transform(matrix, lambda x: pad(x, (0, 0, 0, count)))
    if model.x0 is not None:
        changes["x0"] = pad(model.x0, (0, count))
    if isinstance(model.P0, Tensor):
        changes["P0"] = joined(model.P0, eye.masked_fill(eye > 0, math.inf), diagonal=True)
    if isinstance(changes["A"], Tensor) and isinstance(changes["C"], Tensor):
        _require_detectable(
            changes["A"].detach(), changes["C"].detach(), still, count, over_time(model.A).dtype
        )
    return model.replace(**changes)


def _require_detectable(A: Tensor, C: Tensor, still: float, count: int, dtype: torch.dtype) -> None:
    """Hautus's test, at the disturbances' eigenvalue `still` and at each of A's that does not decay."""
    lead = torch.broadcast_shapes(A.shape[:-2], C.shape[:-2])
    A, C = (x.cpu().expand(*lead, -1, -1).unsqueeze(-3) for x in (A, C))
    roots = torch.linalg.eigvals(A[..., 0, :-count, :-count])
    lasting = roots.abs() >= 1 if still else roots.real >= 0
    roots = pad(torch.where(lasting, roots, still), (1, 0), value=still)[..., None, None]
    shifted = A - roots * eye_like(A)
    shifted = shifted * (shifted.abs() > 8 * torch.finfo(dtype).eps * A.abs())
    pencil = torch.cat([shifted, C.expand(*shifted.shape[:-2], -1, -1)], -2)
    rows, cols = balance(pencil.abs())
    values = torch.linalg.svdvals(rows * pencil * cols)
    hidden = (values <= torch.finfo(dtype).eps ** (2 / 3) * values[..., :1]).sum(-1)
    if hidden[..., 0].any():
        raise InputError(
            f"The model with these {count} disturbance(s) is not detectable: {int(hidden[..., 0].max())} "
            "constant combination(s) of them and the states reach no sensor. Use at most one for each "
            "sensor. Where the plant integrates, put the disturbance on its input, with Bd."
        )
    if hidden.any():
        raise InputError("The model is not detectable: a mode of A that does not decay reaches no sensor.")
