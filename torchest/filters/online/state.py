"""Converts between an online filter's streams and the plain state that its pickle holds.

Tensors start with the batch axes. Before the first step the state has only the first three keys.

    model, options      `OnlineFilter(model, **options)`
    steps               how many it has taken
    batch, dtype        the batch shape, and the name of the results' dtype
    failed              (...), on the results' device
    innovation          the last one, a Gaussian or None
    outliers            (..., m) or None
    prediction          of the next state, with any bias appended
        mean, cov       (..., n) and (..., n, n)
        log_likelihood  (...), of the steps so far
        warned          (...), the series whose loss of precision has been reported
        gate            with `robust`: the fields of `GateMemory`. `second` and `reserve` are pairs
                        (..., n, 1) and (..., n, n), and `extra_squares` is (..., 1, 1)

In place of `gate`, release 0.2 has `streaks` beside `outliers`, which is the first column of `counts`.

A nonlinear model's state also has `bias`, its last estimate or None; `variances` (..., n), the last filtered
ones; `inputs`, the size of u or None; `inconsistent` (...), and the `evidence` (..., 1 + m) of its test. If
it is continuous, its prediction is for no time ahead, and `held` is the last u or None.

A linear model's prediction is in float64, and also has:

        diffuse          (..., n, d) or None: directions of unknown size, which `cov` leaves out
        contradicted     (...), the series in which noise-free sensors disagree, so that their likelihood is 0
        operating_point  (..., n) or None: added to a series' mean if its first measurement supports that
        square_root      None in covariance form
            factor              (..., n, k), with cov = factor factor'
            rerun               [mean, diffuse, factor] as the rescaled rerun has them, in the model's units
            largest_noise_free  (...), the largest term so far in a noise-free measurement
            diffuse_terms       the fields of a `DiffuseVolume`, which `log_likelihood` includes

With `forgetting`, `adaptive` takes the place of `mean`, `cov`, `diffuse` and `square_root`. It has the fields
of an `AdaptiveForm`, each as a list of its tensors `(..., rows, cols)`.

Its state also has `previous`. For a continuous model that holds the last step's `y`, `u`, `C` and `R`, and
the `prediction` before it, to predict again over another dt. Otherwise it is None.
"""

import copy
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchest._compatibility import State
from torchest.errors import silently
from torchest.filters.adaptive.preparation import Adaptation
from torchest.filters.gate import Counts, Gate
from torchest.filters.kalman import Moments
from torchest.filters.nonlinear.options import FilterOptions
from torchest.filters.online.adaptive import AdaptiveForm, AdaptiveStream
from torchest.filters.online.forms import CovarianceForm, SquareRootForm, square_root_form
from torchest.filters.online.gate import GateMemory
from torchest.filters.online.linear import LinearStream
from torchest.filters.online.nonlinear import NonlinearStream
from torchest.filters.square_root.filter import SquareRootState
from torchest.filters.square_root.rescaled import OTHER_UNITS, first_copy
from torchest.filters.square_root.volume import DiffuseVolume
from torchest.linalg.layout import Layout
from torchest.linalg.timeline import map_tensors, tensors
from torchest.models.linear import Prior
from torchest.models.nonlinear import NonlinearModel


def state_of(stream: LinearStream | NonlinearStream) -> State:
    layout, dtype = stream.layout, str(stream.like.dtype).removeprefix("torch.")
    state: State = {"steps": stream.steps, "batch": layout.batch, "dtype": dtype, "outliers": stream.outliers}
    if isinstance(stream, NonlinearStream):
        (mean, cov), variances, evidence = map_tensors(lambda x: _unpack(layout, x), stream.state)
        prediction = {
            "mean": mean[..., 0],
            "cov": cov,
            "log_likelihood": stream.total,
            "warned": stream.warned,
            "gate": _memory_of(stream),
        }
        state |= {"prediction": prediction, "bias": stream.bias, "inputs": stream.inputs}
        state |= {"inconsistent": stream.inconsistent, "evidence": evidence[..., 0], "held": stream.held}
        return state | {"variances": variances[..., 0]}
    previous = None
    if stream.redo is not None:
        before, y, u, changes = stream.redo
        previous = {"prediction": _prediction_of(before), "y": y, "u": u} | {x: changes.get(x) for x in "CR"}
    return state | {"prediction": _prediction_of(stream), "previous": previous}


def stream_of(
    state: State, options: FilterOptions, gate: Gate | None, adaptation: Adaptation | None
) -> LinearStream | NonlinearStream:
    like = state["failed"].new_empty(0, dtype=getattr(torch, state["dtype"]))
    prediction, steps = state["prediction"], state["steps"]
    if isinstance(state["model"], NonlinearModel):
        nonlinear = NonlinearStream(state["model"], state["batch"], like, state["inputs"], options, gate)
        parts = prediction["mean"][..., None], prediction["cov"], state["variances"][..., None]
        mean, cov, variances = (_pack(nonlinear.layout, x) for x in parts)
        evidence = nonlinear.state[2]
        if "evidence" in state:
            evidence = _pack(nonlinear.layout, state["evidence"][..., None])
            nonlinear.inconsistent, nonlinear.held = state["inconsistent"], state["held"]
        nonlinear.state, nonlinear.steps = (Moments(mean, cov), variances, evidence), steps
        nonlinear.total, nonlinear.warned = prediction["log_likelihood"], prediction["warned"]
        nonlinear.bias, nonlinear.outliers = state["bias"], state["outliers"]
        nonlinear.memory = _memory_from(nonlinear.layout, prediction, state.get("streaks"))
        return nonlinear
    with silently():
        given = state["model"], state["batch"], like
        start = LinearStream(*given, gate) if adaptation is None else AdaptiveStream(*given, adaptation)
    stream = _linear_stream(start, steps, prediction, state.get("streaks"))
    stream.outliers = state["outliers"]
    if (last := state["previous"]) is not None:
        changes = {name: last[name] for name in "CR" if last[name] is not None}
        stream.redo = (
            _linear_stream(start, steps - 1, last["prediction"], state.get("streaks")),
            last["y"],
            last["u"],
            changes,
        )
    return stream


def _unpack(layout: Layout, values: Any) -> Tensor:
    return layout.unpack_covariances(values, 1)[..., 0, :, :]


def _pack(layout: Layout, values: Tensor) -> Tensor:
    return layout.pack_matrices(values.unsqueeze(-3))


def _memory_of(stream: LinearStream | NonlinearStream) -> State | None:
    second, reserve, extra_squares, *tables = stream.memory
    if second is None or reserve is None:
        return None
    unpack = partial(_unpack, stream.layout)
    parts = tuple(map(unpack, second)), tuple(map(unpack, reserve)), unpack(extra_squares)
    by_key = ({key: unpack(x) for key, x in table.items()} for table in tables)
    return dict(zip(GateMemory._fields, (*parts, *by_key), strict=True))


def _memory_from(layout: Layout, prediction: State, streaks: dict | None) -> GateMemory:
    pack = partial(_pack, layout)
    if (stored := prediction.get("gate")) is None:
        counts = {key: pad(x[..., None], (0, len(Counts._fields) - 1)) for key, x in (streaks or {}).items()}
        return GateMemory(counts={key: pack(x.to(prediction["mean"])) for key, x in counts.items()})
    second, reserve = (Moments(*map(pack, stored[name])) for name in ("second", "reserve"))
    counts, rows = ({key: pack(x) for key, x in stored[name].items()} for name in ("counts", "rows"))
    return GateMemory(second, reserve, pack(stored["extra_squares"]), counts, rows)


def _prediction_of(stream: LinearStream) -> State:
    layout, form = stream.layout, stream.form
    state = {
        "log_likelihood": layout.unpack_numbers(form.log_likelihood),
        "warned": stream.flagged[0],
        "contradicted": stream.flagged[1],
        "gate": _memory_of(stream),
        "operating_point": None if stream.shift is None else _unpack(layout, stream.shift)[..., 0],
    }
    if isinstance(form, AdaptiveForm):
        parts = {"state": list(tensors(form.state)), "warned": [form.warned]}
        parts |= {name: [x] for name, x in form.found.items()}
        return state | {"adaptive": {name: [_unpack(layout, x) for x in own] for name, own in parts.items()}}
    if isinstance(form, CovarianceForm):
        state |= {"mean": _unpack(layout, form.x)[..., 0], "cov": _unpack(layout, form.P)}
        return state | {"diffuse": None, "square_root": None}
    root, columns = form.filter.root, form.filter.columns
    rows, largest, volume = map_tensors(
        lambda x: _unpack(layout, first_copy(x)), (root.rows, root.largest_noise_free, root.volume)
    )
    factor = rows[..., columns.xi]
    return state | {
        "mean": rows[..., 0],
        "cov": factor @ factor.mT,
        "diffuse": rows[..., columns.d] if columns.diffuse else None,
        "square_root": {
            "factor": factor,
            "rerun": _unpack(layout, root.rows[..., layout.groups :]) / OTHER_UNITS,
            "largest_noise_free": largest[..., 0, 0],
            "diffuse_terms": volume._asdict(),
        },
    }


def _linear_stream(start: LinearStream, steps: int, prediction: State, streaks: dict | None) -> LinearStream:
    stream, layout = copy.copy(start), start.layout
    stream.steps, stream.steady = steps, None if steps else start.steady
    stream.memory = _memory_from(layout, prediction, streaks)
    stream.flagged = torch.stack([prediction["warned"], prediction["contradicted"]])
    if (shift := prediction["operating_point"]) is not None:
        stream.shift = _pack(layout, shift[..., None])
    total = _pack(layout, prediction["log_likelihood"][..., None, None])
    if isinstance(start, AdaptiveStream):
        parts = {name: (_pack(layout, x) for x in own) for name, own in prediction["adaptive"].items()}
        state, warned = map_tensors(lambda _: next(parts["state"]), start.form.state), next(parts["warned"])
        found = {name: next(parts[name]) for name in parts.keys() - {"state", "warned"}}
        stream.form = AdaptiveForm(start.form.adaptation, state, total, warned, found)  # type: ignore[assignment]
        return stream
    mean, diffuse, stored = prediction["mean"][..., None], prediction["diffuse"], prediction["square_root"]
    scale = start.form.scale
    if stored is None:
        prior = map_tensors(lambda x: _pack(layout, x), Prior(mean, prediction["cov"], diffuse))
        if diffuse is None:
            stream.form = CovarianceForm(prior.mean, prior.cov, total, scale)
        else:
            stream.form = SquareRootForm(square_root_form(prior, scale, layout.groups).filter, scale, total)
        return stream

    def both(first: Tensor, second: Tensor) -> Tensor:
        return torch.cat([_pack(layout, x).expand(-1, -1, -1, layout.groups) for x in (first, second)], -1)

    rows = torch.cat([x for x in (mean, diffuse, stored["factor"]) if x is not None], -1)
    unknowns, largest = (
        0 if diffuse is None else diffuse.shape[-1],
        stored["largest_noise_free"][..., None, None],
    )
    state = SquareRootState.of(both(rows, stored["rerun"] * OTHER_UNITS), 1, unknowns, scale)
    volume = DiffuseVolume(**{name: both(x, x) for name, x in stored["diffuse_terms"].items()})
    root = state.root._replace(largest_noise_free=both(largest, largest * OTHER_UNITS), volume=volume)
    stream.form = SquareRootForm(replace(state, root=root), scale, total + first_copy(volume.logarithm))
    return stream
