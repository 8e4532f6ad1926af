"""From a user's model to the filter that is exported, its inputs, and what its header says of them."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchest.engine.protocol import Filter
from torchest.engine.run import run
from torchest.errors import InputError, silently
from torchest.filters.adaptive.preparation import Adaptation
from torchest.filters.adaptive.step import Noise
from torchest.filters.export.firmware import Firmware, Given, Inputs
from torchest.filters.gate import GATE, Gate, Gated, wide_start, widest
from torchest.filters.kalman import KalmanFilter, LinearInputs
from torchest.filters.linear.kalman_filter import kalman_filter
from torchest.filters.linear.preparation import prepare
from torchest.filters.nonlinear.driver import Checked
from torchest.filters.nonlinear.options import FilterOptions
from torchest.linalg.small import diagonal
from torchest.linalg.steady import spectral_radius
from torchest.linalg.timeline import map_tensors
from torchest.models.continuous import ContinuousModel, as_linear
from torchest.models.linear import LinearModel
from torchest.models.nonlinear import NonlinearModel
from torchest.models.validation.measurements import matrices_like, require_model

# dt may be at least this many times the model's longest.
_LONGER = 16


class Export(NamedTuple):
    """The `arguments` are those fields of `at.given` that the caller passes. The state shows `shown`."""

    filter: Firmware
    at: Inputs
    arguments: list[str]
    shown: list[str]
    title: str
    notes: list[str]


def require_exportable(model: Any) -> None:
    if not isinstance(model, ContinuousModel | NonlinearModel):
        require_model(model, LinearModel, "export_c")
    if getattr(model, "continuous", False):
        raise InputError(
            "export_c takes no continuous NonlinearModel, since its integrator has no bound on the time that "
            "a step takes. Write f as one Runge-Kutta step, and give Q for one step."
        )


def prepare_export(
    model: Any,
    y: Tensor,
    u: Tensor | None,
    dtype: torch.dtype,
    options: FilterOptions,
    gate: Gate | None,
    adaptation: Adaptation | None,
    narrowing: float | None = 1,
) -> Export:
    """For an example record in float64, and a header that computes in `dtype`.

    `narrowing` divides the variances that stand in for an unknown start. With None they follow from the
    model's `resolution`, which may be far less than the first readings tell.
    """
    options.read(model)
    shown, doublings = ["innovation", "innovation_variance"], 0
    if isinstance(model, NonlinearModel):
        filter, at, notes = _nonlinear(model, y, u, dtype, options)
        title = f"the {options.method} Kalman filter"
    else:
        filter, at, notes = _linear(model, y, u, dtype, narrowing)
        title = "a Kalman filter"
    if isinstance(model, ContinuousModel):
        at, doublings, note = _in_continuous_time(model, at, dtype)
        notes.append(note)
    if adaptation is not None:
        more = Noise(None, None, None, None, y.new_full((1, 1, 1, 1), adaptation.forgetting))
        filter, at = adaptation.filter, at._replace(own=at.own._replace(more=more))
        shown, title = [*shown, "Q", "R", "at_limit"], "an adaptive Kalman filter"
    if gate is not None:
        filter, shown, title = (
            Gated(filter, gate, dtype),
            [*shown, "outliers"],
            f"{title} with an outlier gate",
        )
    if isinstance(model, NonlinearModel):
        filter, shown = Checked(filter), [*shown, "inconsistent"]

    names = "y", "u", *sorted(model._lengths())
    shapes = {name: x.shape[:2] for name in names if (x := getattr(at.given, name)) is not None}
    usage = [
        "A step has one update, with NAN for each missing reading. Without any readings it needs none.",
        *(f"{x} is the step's {n} by {m} matrix, row by row." for x, (n, m) in shapes.items() if x.isupper()),
    ]
    at, notes = map_tensors(Tensor.detach, at), [" ".join(usage), *notes]
    return Export(Firmware(filter, dtype, doublings), at, list(shapes), shown, title, notes)


def _packed(matrices: Tensor) -> Tensor:
    """`(rows, cols)` or `(T, rows, cols)`, as the engine takes them."""
    return matrices.reshape(-1, *matrices.shape[-2:]).permute(1, 2, 0).unsqueeze(-1)


def _given(model: Any, y: Tensor, u: Tensor | None, dtype: torch.dtype) -> Given:
    vectors = {"y": y, "u": u} | {name: getattr(model, name, None) for name in ("w_mean", "v_mean")}
    if (off := getattr(model, "_off", None)) is not None:
        vectors |= {"y": y.masked_fill(off.cpu(), math.nan), "off": None if "R" in model._lengths() else off}
    columns = {name: x.to(y).unsqueeze(-1) for name, x in vectors.items() if x is not None}
    return Given(**{name: _packed(x) for name, x in (columns | matrices_like(model, y, dtype)).items()})


def _start(x0: Tensor, P0: Tensor) -> str:
    x, variances = (", ".join(f"{x:.6g}" for x in own.flatten().tolist()) for own in (x0, diagonal(P0)))
    return f"The start is x0 = [{x}], and P0 has the variances [{variances}]."


def _linear(
    model: Any, y: Tensor, u: Tensor | None, dtype: torch.dtype, narrowing: float | None
) -> tuple[Filter, Inputs, list[str]]:
    with silently():
        problem = prepare(model, y, u, "export_c")
    (x0, known, unknown, *_), system = problem.prior, problem.system
    given = _given(as_linear(model, "export_c"), y, u, dtype)._replace(floor=system.variance_floor())
    P0, note = known, ""
    if unknown is not None:
        first, variance = _first_known(model, y, u)
        scale = torch.where((variance > 0) & variance.isfinite(), variance, problem.scale)
        scale = scale.minimum(problem.scale) if narrowing is None else scale / narrowing
        P0 = wide_start(known, unknown, scale * (widest(dtype) / widest(torch.float64)))
        marks, wide = unknown.any(1, keepdim=True), diagonal(P0 - known)
        x0 = torch.where(marks & ((first - x0).square() > wide + GATE**2 * variance), first, x0)
        if (unobserved := (marks & (wide == 0)).flatten().nonzero()).numel():
            raise InputError(
                f"State {int(unobserved[0])} starts unknown and no sensor observes it, so its variance would "
                "be infinite. Give it a finite P0."
            )
        given = given._replace(stand_in=torch.where(marks, wide, math.inf))
        note = (
            f" The model leaves the states {marks.flatten().nonzero()[:, 0].tolist()} unknown, and that P0 "
            "stands in for an infinite one. If the first readings may be many of its deviations from x0, set "
            "s.x near them after init."
        )
    own = LinearInputs(None, None, None, None, None, None, dtype if system.noise_free else None, None, x0, P0)
    return KalmanFilter(), Inputs(given, own), [_start(x0, P0) + note]


def _first_known(model: Any, y: Tensor, u: Tensor | None) -> tuple[Tensor, Tensor]:
    """Each state's mean and variance at the first step at which the exact filter knows it."""
    with silently():
        exact = kalman_filter(model, y, u, full_cov=False).filtered
    step = exact.std.isfinite().int().argmax(0, keepdim=True)
    return exact.mean.gather(0, step).view(-1, 1, 1, 1), exact.std.gather(0, step).square().view(-1, 1, 1, 1)


def _in_continuous_time(model: ContinuousModel, at: Inputs, dtype: torch.dtype) -> tuple[Inputs, int, str]:
    """The step discretises the model, with so many doublings. For even times that leaves only constants."""
    y = at.given.y
    matrices = {name: _packed(x) for name, x in matrices_like(model, y, dtype).items()}
    dt, rate = model.dt.to(y).view(1, 1, -1, 1), spectral_radius(model.A.to(y).abs()).view(1, 1, 1, 1)
    doublings = math.ceil(math.log2(max(float(2 * rate * _LONGER * dt.max()), 1)))
    note = "dt is the time to the next step"
    note += f", and at most {2**doublings / (2 * float(rate)):.4g}." if rate else "."
    note = f"The steps must be {float(dt):.9g} apart in time." if model._is_even else note
    return at._replace(given=at.given._replace(**matrices, dt=dt, rate=rate)), doublings, note


def _nonlinear(
    model: NonlinearModel, y: Tensor, u: Tensor | None, dtype: torch.dtype, options: FilterOptions
) -> tuple[Filter, Inputs, list[str]]:
    problem, filter = options.prepare(model, y, u)
    at = problem.at
    given = _given(model, y, u, dtype)._replace(k=at.k)
    if at.noise_free or given.S is not None:
        given = given._replace(floor=diagonal(run(filter, at, 1, ["GQG"])["GQG"][:, :, :1]))
    own = at._replace(y=None, observed=None, u=None, k=None, R=None, noise=None)  # type: ignore[arg-type]
    notes = [_start(at.x0, at.P0)]
    notes += [f"The last {model.biases} entries of s.x are the bias."] if model.biases else []
    notes += [f"The sensors {list(model.angles)} are angles in radians."] if model.angles else []
    return (
        filter,
        Inputs(given, own._replace(dtype=dtype, noise_free=at.noise_free and dtype)),
        [" ".join(notes)],
    )
