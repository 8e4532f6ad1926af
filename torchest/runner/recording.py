"""Run every scheme on the user's data file."""

import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from torch import Tensor

from torchest.errors import InputError
from torchest.filters.steady_state import steady_state
from torchest.io import DataConfig, Record, read_record
from torchest.runner.algorithms.identify import stand_in
from torchest.runner.algorithms.interface import Outcome, Problem
from torchest.runner.algorithms.method import Method, collected_warnings, make_method
from torchest.runner.config.catalog import Catalog
from torchest.runner.config.plan import Plan, Scheme
from torchest.runner.config.settings import Settings
from torchest.runner.hardware import Hardware, to_numpy
from torchest.runner.montecarlo.result import Result
from torchest.runner.montecarlo.scoring import score, standard_deviation
from torchest.runner.report.result import OF_MEASUREMENTS
from torchest.runner.report.terminal import Terminal
from torchest.runner.scenario.system import System, build_system, is_continuous
from torchest.runner.scenario.terms import columns_as_series

_UNIT = re.compile(r"[(\[]([^()\[\]]+)[)\]]$")


class Recording:
    """The record, and the methods made to fit it."""

    def __init__(self, plan: Plan, hardware: Hardware, catalog: Catalog, terminal: Terminal) -> None:
        given = {key: value for key, value in plan.config["data"].items() if value is not None}
        plan.read.update(f"data.{key}" for key in plan.config["data"])
        _require_continuous_dynamics(plan)
        irregular = all(
            not scheme.needs_no_model and is_continuous(scheme.told(s.model))
            for s in plan.scenarios
            for scheme in s.schemes
        )
        with terminal.progress("Reading") as bar:
            self.record = read_record(
                DataConfig(**given), irregular=irregular, prefer_grid=_needs_grid(plan), progress=bar.reach
            )
        if all("terms" in scheme.told(s.model).given() for s in plan.scenarios for scheme in s.schemes):
            self.record = columns_as_series(self.record)
        for line in self.record.notes:
            terminal.say(line)
        for line in self.record.warnings:
            terminal.warn(line)

        self.hardware = hardware
        times = self.record.times
        in_seconds = "time_unit" in given or (times is not None and times.dtype.kind == "M")
        self.methods: list[Method] = []
        for scenario in plan.scenarios:
            for scheme in scenario.schemes:
                told = scheme.told(scenario.model).over(_starts(scheme))
                told = stand_in(self.record, plan.read) if scheme.needs_no_model else told
                system = build_system(told, self.record, channels="channel" in given, in_seconds=in_seconds)
                self._check_fit(system)
                self.methods.append(make_method(scenario, scheme, told, system, catalog))

        for line in dict.fromkeys(line for method in self.methods for line in self._assumed(method)):
            terminal.say(line)

    def _assumed(self, method: Method) -> Iterator[str]:
        system, given = method.system, method.told.values()
        if {"season", "period"} <= given.keys():
            unit = "" if isinstance(given["period"], str) else " steps"
            yield (
                f"The season has a period of {given['period']}{unit} (model.period), "
                f"with {given.get('harmonics', 'all')} harmonics."
            )
        if system.terms and "time_unit" in given:
            unit = given["time_unit"]
            yield f"Steps are {system.terms.dt:.6g} {unit} apart, and rates are per {unit} (model.time_unit)."
        if system.axes > 1:
            yield f"The measured columns are taken as {system.axes} independent axes of the model."
        if system.continuous and self.record.intervals is None:
            yield (
                f"Without a time column, samples are taken as {float(system.continuous.dt):g} apart, "
                "and Q is in that unit of time. Set model.dt or data.time."
            )

    def _check_fit(self, system: System) -> None:
        model, inputs = system.model, len(self.record.u_names)
        # A nonlinear model's functions take whatever inputs there are.
        if hasattr(model, "B") and inputs != model.inputs and not system.terms:
            raise InputError(
                f"data.u: the model's B and D take {model.inputs} input(s), but {inputs} were read. "
                "Name the columns with data.u=[...], and give model.B or model.D a column for each."
            )
        series, steps, _ = self.record.y.shape
        needed, available = series * self.hardware.bytes_needed(model, steps), self.hardware.memory()
        if needed > available:
            raise InputError(
                f"data.path: {series:,} series of {steps:,} steps with {model.states} states need about "
                f"{needed / 1e9:,.0f} GB, and the device has {available / 1e9:,.0f} GB. Split the data."
            )

    def run(self, terminal: Terminal) -> list[Result]:
        y, u = self.hardware.tensor(self.record.y), self.hardware.tensor_or_none(self.record.u)
        results = []
        with terminal.progress("Estimating", len(self.methods)) as bar:
            for method in self.methods:
                # A model of terms holds the inputs as regressors.
                results.append(
                    self._result(method, Problem(method.system, y, None if method.system.terms else u))
                )
                bar.advance(1)
        return results

    def _result(self, method: Method, problem: Problem) -> Result:
        outcome, warnings = method.run(problem)
        if outcome.is_own_model and outcome.tuned:
            method = replace(method, system=outcome.tuned)
        covariances = {name: to_numpy(matrices) for name, matrices in outcome.covariances.items()}
        with collected_warnings() as of_gain:
            steady = (
                _steady(outcome.tuned, outcome.failed) if outcome.tuned and not outcome.is_own_model else {}
            )
        result = Result(method, score(problem, outcome, warnings + of_gain))
        columns = _columns(outcome, method.system.names["measurement"])
        units = _units(self.record, method.system)
        return replace(result, columns=columns, covariances=covariances, steady=steady, units=units)


def _units(record: Record, system: System) -> dict[str, str]:
    """Each sensor's, which is also that of a state that it reads directly."""
    units = {name: found[1] for name in record.y_names if (found := _UNIT.search(name))}
    units |= dict.fromkeys(record.frame.axes, "m") if record.frame else {}
    if isinstance(C := getattr(system.model, "C", None), Tensor) and C.ndim == 2:
        for sensor, row in zip(record.y_names, C.tolist(), strict=True):
            if sensor in units and 1 in row and row.count(0) == len(row) - 1:
                units.setdefault(system.names["state"][row.index(1)], units[sensor])
    return units


def _starts(scheme: Scheme) -> Settings:
    """A parameter of a fit needs no other value than its start."""
    start = scheme.algorithm.given().get("start")
    is_fit = str(scheme.algorithm.values().get("_target_")).endswith("algorithms.fit.fit")
    return Settings(({"parameters": start} if start and is_fit else {},), scheme.algorithm.read)


def _require_continuous_dynamics(plan: Plan) -> None:
    cures = {"local_level": "model.A=0", "local_linear_trend": "'model.A=[[0,1],[0,0]]'"}
    cure = cures.get(plan.choices["model"])
    if (
        cure
        and "model.continuous" in plan.typed
        and "model.A" not in plan.typed
        and plan.config["model"]["continuous"] is True
    ):
        raise InputError(
            f"model.continuous: the A of {plan.choices['model']} is that of one step, and as dx/dt = A x it "
            f"would grow exponentially. Also give {cure}."
        )


def _steady(tuned: System, failed: Tensor) -> dict[str, np.ndarray]:
    """The steady filter of each series, if the tuned model has one."""
    try:
        steady = steady_state(tuned.model)
    except InputError:
        return {}
    parts = {
        name: getattr(steady, name) for name in ("gain", "predictor_gain", "predicted_cov", "filtered_cov")
    }
    parts["pole_sizes"] = steady.poles.abs()[..., None, :]
    return {
        name: np.where(to_numpy(failed)[:, None, None] > 0, np.nan, to_numpy(matrix))
        for name, matrix in parts.items()
    }


def _needs_grid(plan: Plan) -> bool:
    """Whether an estimator works from autocovariances, which need equal steps."""
    targets = (str(scheme.algorithm.values().get("_target_")) for s in plan.scenarios for scheme in s.schemes)
    return any(
        target.rpartition(".")[2] in ("als", "als_sdp", "ials", "estimate_noise") for target in targets
    )


def _columns(outcome: Outcome, sensors: list[str]) -> dict[str, np.ndarray]:
    """Each estimate and its standard deviation, (series, T), under the name that it has in the CSV."""
    columns: dict[str, np.ndarray] = {}
    for quantity, trajectory in outcome.trajectories.items():
        std = standard_deviation(trajectory)
        for index, name in enumerate(trajectory.names):
            name = f"{name}_{quantity}" if quantity in OF_MEASUREMENTS else name
            while name in columns or f"{name}_std" in columns:
                name = f"{name}_{quantity}"
            columns[name] = trajectory.mean[..., index].cpu().numpy()
            if std is not None:
                columns[f"{name}_std"] = std[..., index].cpu().numpy()
    for index, name in enumerate(sensors if outcome.outliers is not None else ()):
        name = f"{name}_outlier"
        while name in columns:
            name += "_outlier"
        columns[name] = outcome.outliers[..., index].long().cpu().numpy()  # type: ignore[index]
    return columns
