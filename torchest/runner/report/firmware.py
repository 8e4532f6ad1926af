"""`export=c`: the filter of a data file's run as a C header, with whatever the run has estimated."""

import inspect
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import torchest as te
from torchest.errors import InputError
from torchest.filters.export.preparation import require_exportable
from torchest.runner.algorithms.method import Method, collected_warnings
from torchest.runner.folder import write_text
from torchest.runner.montecarlo.result import Result
from torchest.runner.report.result import Report
from torchest.runner.report.terminal import Terminal
from torchest.runner.scenario.system import System

_NOT_EXPORTED = ("separate_bias_filter", "particle_filter", "imm_filter")


def _function(method: Method) -> str:
    return str(method.scheme.algorithm.get("_target_")).rpartition(".")[2]


def check_export(method: Method) -> None:
    if _function(method) in _NOT_EXPORTED:
        raise InputError(
            f"export: {_function(method)} has no C form. Choose a Kalman filter, or a way to tune one."
        )
    try:
        require_exportable(method.system.described)
    except InputError as error:
        raise InputError(f"export: {error}") from None


def write_header(path: Path, report: Report, result: Result, terminal: Terminal) -> bool:
    """False, with a warning, if there can be none. The first usable series is the header's example."""
    assert report.record is not None
    try:
        if not result.usable.any():
            raise InputError("no series gave a valid result.")
        system, series = result.tuned, int(result.usable.argmax())
        model, u = system.weighted(system.described), None if system.terms else report.record.u
        with TemporaryDirectory() as scratch, collected_warnings() as warnings:
            draft = te.export_c(
                model[min(series, model.batch_shape[0] - 1)] if model.batch_shape else model,
                Path(scratch, path.name),
                dtype=report.plan.config["dtype"],
                y=report.record.y[series],
                u=None if u is None else u[series],
                comment=_comment(system, report.record.u_names),
                **_options(result.method),
            )
            write_text(path, draft.read_text("ascii"))
    except InputError as error:
        terminal.warn(f"{path.name} is not written: {error}")
        return False
    for warning in warnings:
        terminal.warn(f"{path.name}: {warning}")
    return True


def _options(method: Method) -> dict[str, Any]:
    """Those of the algorithm that choose and tune a filter."""
    function, known = _function(method), inspect.signature(te.export_c).parameters
    options = {name: x for name, x in (method.adapter.defaults | method.options).items() if name in known}
    for name in () if function == "adaptive_filter" else ("forgetting", "structure"):
        options.pop(name, None)
    if not isinstance(method.system.model, te.NonlinearModel):
        options.pop("method", None)
    return options | ({"method": "unscented"} if function == "unscented_kalman_filter" else {})


def _comment(system: System, inputs: list[str]) -> str:
    names = {
        "s.x": system.names["state"] + system.names["bias"],
        "y": system.names["measurement"],
        "u": inputs,
    }
    lines = [f"{array} holds: {', '.join(own)}" for array, own in names.items() if own]
    if system.sigma is not None:
        lines.append(f"R[i][j] is the readings' sigma[i] sigma[j] times {system.described.R.tolist()}.")
    return "\n".join(lines)
