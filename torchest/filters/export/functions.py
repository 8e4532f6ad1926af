"""Cuts a filter's step into the C functions init, update and predict, and lays out the state between them."""

import math
import re
from collections.abc import Collection, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from torchest.engine.matrix import Matrix
from torchest.engine.native.plain_c import PlainC, Section, require_small
from torchest.engine.program import leaves, map_leaves
from torchest.filters.export.firmware import Firmware, Inputs
from torchest.filters.kalman import Moments, Updated

# With their zeros, the matrices of a step may take this many times the operations that are written.
_DENSE = 50


class Body(NamedTuple):
    """A function's statements, and the names of the arguments that they read."""

    lines: list[str]
    reads: set[str]


class Functions(NamedTuple):
    """`skip` is the update of a step without readings. `fields` has the sizes of the state's arrays."""

    init: Body
    update: Body
    skip: Body
    predict: Body
    fields: dict[str, int]
    operations: int


def write_functions(
    filter: Firmware, at: Inputs, arguments: Collection[str], shown: Sequence[str]
) -> Functions:
    """The fields `arguments` of `at.given` come from the caller. The outputs `shown` are kept in the state.

    The state has the first estimate as x and P, the rest as `carried`, and in `kept` whatever else the time
    update needs of the measurement update.
    """
    code = PlainC(filter.dtype)
    at, idle = _inputs(code, at, arguments)
    first = filter.init(at)
    state, targets = _state(code, first)
    updated, skipped = filter.update(state, at), filter.update(state, idle)
    found: Any = filter.outputs(updated, at)
    require_small(code.graph.work(range(len(code.graph.nodes))), _DENSE)

    estimate, step = next(leaves(state, Moments)), next(leaves(updated, Updated))
    later, origins = _cut(code, updated, estimate, state)
    following = filter.predict(later, at)
    predict = _stores(targets, _flat(code, leaves(following)))
    predict["s->status |= (int){};"] = code.entries(filter.later_status(following, at)).item()
    kept = [x for x in code.needed_for(predict.values()) if x in origins]
    code.places |= {node: f"s->kept[{i}]" for i, node in enumerate(kept)}

    def update_stores(updated: Any) -> dict[str, int]:
        nodes, own = _flat(code, leaves(updated)), next(leaves(updated, Updated))
        stores = _stores(_places("x", own.x), _flat(code, [own.x])) | _stores(
            _places("P", own.P), _flat(code, [own.P])
        )
        return stores | _stores([code.places[x] for x in kept], [nodes[origins[x]] for x in kept])

    update = update_stores(updated)
    for name in shown:
        update |= _stores(_places(name, found[name]), _flat(code, [found[name]]))
    update["s->status |= (int){};"] = code.entries(found["status"]).item()
    require_small(operations := sum(len(code.needed_for(x.values())) for x in (update, predict)))

    x, P = next(leaves(following, Moments))
    gate = [
        Section("The gate, and the readings that it leaves out", "outlier", found[x])
        for x in shown
        if x == "outliers"
    ]
    of_update = [
        *gate,
        Section("The innovation e: y less its prediction", "e", step.innovation),
        Section("Its covariance, F = C P C' + R", "F", step.F),
        Section("The inverse W of F's Cholesky factor, with a row of zeros for each gap", "W", step.W),
        Section("The whitened innovation, z = W e", "z", step.z),
        Section("U = P C' W', so that the Kalman gain is K = U W", "U", step.U),
        Section("The filtered state, x + U z", "x", step.x),
        Section("Its covariance, P - U U', with Joseph's correction", "P", step.P),
        Section("The checks of the result", "faults", found["status"]),
    ]
    of_predict = [Section("The predicted state", "x", x), Section("Its covariance, A P A' + G Q G'", "P", P)]
    of_predict.append(
        Section("The covariance of the rounding errors, in multiples of epsilon", "E", following[1])
    )
    init, measure, skip, advance = (
        _body(code, [], _stores(targets, _flat(code, leaves(first)))),
        _body(code, of_update, update),
        _body(code, [], update_stores(skipped)),
        _body(code, of_predict, predict),
    )
    sizes = {name: math.prod(found[name].shape) for name in ("x", "P", *shown)}
    sizes |= {"carried": len(targets) - sizes["x"] - sizes["P"], "kept": len(kept)}
    return Functions(init, measure, skip, advance, sizes, operations)


def _inputs(code: PlainC, at: Inputs, arguments: Collection[str]) -> tuple[Inputs, Inputs]:
    """Those of any step, and those of a step without readings."""
    shapes = {name: getattr(at.given, name).shape[:2] for name in arguments}
    given, own = map_leaves(lambda x: code.constant(x[:, :, 0, 0].numpy()), at, Tensor)
    passed = {name: code.array(name, shape, symmetric=name in "QR") for name, shape in shapes.items()}
    for name, text in (("k", f"({code.real})s->step"), ("dt", "dt")):
        if getattr(given, name) is not None and name in ("k", *arguments):
            passed[name] = code.matrix(np.array([[code.place(text)]]))
    none = {
        name: code.constant(np.full(shapes[name], 0.0 if name in "CD" else math.nan))
        for name in "yRCD"
        if name in shapes
    }
    return Inputs(given._replace(**passed), own), Inputs(given._replace(**passed | none), own)


def _state(code: PlainC, first: Any) -> tuple[Any, list[str]]:
    """The state as it is read from memory, and the place that each of its entries is written to."""
    targets, carried = list[str](), list[str]()

    def stored(part: Matrix, name: str = "", symmetric: bool = False) -> Matrix:
        start = 0 if name else len(carried)
        places = _places(name or "carried", part, start)
        targets.extend(places)
        carried.extend(() if name else places)
        return code.array(f"s->{name or 'carried'}", part.shape, start, symmetric)

    def each(part: Matrix | Moments) -> Any:
        if isinstance(part, Matrix):
            return stored(part)
        x, P = ("", "") if len(targets) > len(carried) else ("x", "P")
        return Moments(stored(part.x, x), stored(part.P, P, symmetric=True))

    return map_leaves(each, first, (Moments, Matrix)), targets


def _cut(code: PlainC, updated: Any, estimate: Moments, state: Any) -> tuple[Any, dict[int, int]]:
    """What the update found, as the time update reads it. New nodes have their place among its entries."""
    step, before = next(leaves(updated, Updated)), _flat(code, estimate)
    read = {x: x for x in set(_flat(code, leaves(state))).difference(before)}
    read |= dict(zip(_flat(code, [step.x, step.P]), before, strict=True))
    origins: dict[int, int] = {}
    for index, node in enumerate(_flat(code, leaves(updated))):
        if node not in read:
            read[node] = node if code.is_number(node) else code.place("")
            origins |= {} if code.is_number(node) else {read[node]: index}
    return map_leaves(lambda x: code.matrix(np.frompyfunc(read.get, 1, 1)(code.entries(x))), updated), origins


def _flat(code: PlainC, matrices: Iterable[Matrix]) -> list[int]:
    return [node for matrix in matrices for node in code.entries(matrix).flat]


def _places(name: str, matrix: Matrix, start: int = 0) -> list[str]:
    return [f"s->{name}[{start + i}]" for i in range(math.prod(matrix.shape))]


def _stores(places: Iterable[str], nodes: Iterable[int]) -> dict[str, int]:
    return {f"{place} = {{}};": node for place, node in zip(places, nodes, strict=True)}


def _body(code: PlainC, sections: list[Section], stores: dict[str, int]) -> Body:
    stores = {text: x for text, x in stores.items() if text != f"{code.places.get(x)} = {{}};"}
    read = (code.places[x] for x in code.needed_for(stores.values()) if x in code.places)
    return Body(code.statements(sections, stores), {re.split(r"\[", text)[0] for text in read})
