"""The format of pickles, and the reading of those that releases 0.1 and 0.2 wrote.

A pickle names public classes as `torchest.X`, each with a versioned state of plain values. Releases 0.1 and
0.2 stored each object's attributes instead, private classes included, under the paths of their modules. Here
those paths are found again, the private classes load as stand-ins, and their contents become the plain state.
"""

import math
import pkgutil
import sys
from functools import partial
from importlib.machinery import ModuleSpec
from types import ModuleType, SimpleNamespace
from typing import Any, Self

from torchest.errors import InputError

State = dict[str, Any]

STATE_VERSION = 1


class Pickled:
    """The base of every public class. By default the state is the attributes, which must be plain."""

    def __getstate__(self) -> State:
        return versioned(vars(self))

    def __setstate__(self, state: State) -> None:
        vars(self).update(read_state(state))

    def __copy__(self) -> Self:
        other = object.__new__(type(self))
        vars(other).update(vars(self))
        return other


def versioned(state: State) -> State:
    return {"version": STATE_VERSION} | state


def read_state(state: State) -> State:
    """The state that any release stored, in today's format and without its version."""
    if "version" not in state:
        if "_stream" in state:
            return _online_filter_of_0_2(SimpleNamespace(**state))
        if "_steps" in state:
            return _online_filter_of_0_1(state["_model"], state["_steps"], state["_state"])
        return _model(state) if "_sizes" in state or "_trained" in state else _result(state)
    if state["version"] > STATE_VERSION:
        raise InputError(
            f"This pickle is in format {state['version']}, which a newer torchest wrote. This one reads "
            f"formats up to {STATE_VERSION}. Upgrade torchest to load it."
        )
    return {key: value for key, value in state.items() if key != "version"}


# By module, the names that old pickles hold. A private class is marked * if it was a tuple, and otherwise +.
_OLD_NAMES = {
    # Release 0.1
    "filters.descriptor": "DescriptorResult descriptor_filter",
    "filters.extended": "extended_kalman_filter",
    "filters.kalman": "FilterResult Forecast forecast kalman_filter",
    "filters.nonlinear_driver": "NonlinearResult",
    "filters.online": "OnlineFilter +_State",
    "filters.problem": "*System",
    "filters.separate_bias": "SeparateBiasResult separate_bias_filter",
    "filters.start": "*Start",
    "identification.als": "als als_sdp",
    "identification.bound": "NoiseBound cramer_rao_bound",
    "identification.diagnostics": "Diagnostics diagnose",
    "identification.ials": "ials",
    "identification.likelihood": "maximum_likelihood",
    "identification.weighted": "estimate_noise",
    "linalg.compilation": "compiled",
    "models.matrices": "PerStep",
    "models.simulation": "Simulation simulate",
    "smoothers.channels": "ChannelResult add_channel",
    "smoothers.error_model": "+ErrorModel",
    "smoothers.noise": "NoiseResult smooth_noise smooth_noise_at",
    "smoothers.state": "SmootherResult smooth",
    "smoothers.two_filter": "TwoFilterResult smooth_two_filter",
    # Release 0.2, and some of both
    "display.origin": "+Origin",
    "filters.descriptor.descriptor_filter": "DescriptorResult descriptor_filter",
    "filters.forecast": "Forecast forecast",
    "filters.linear.kalman_filter": "FilterResult kalman_filter",
    "filters.linear.problem": "*LinearSystem",
    "filters.linear.start": "*Start",
    "filters.nonlinear.driver": "NonlinearResult +NonlinearProblem",
    "filters.nonlinear.extended_kalman_filter": "extended_kalman_filter",
    "filters.nonlinear.gaussian_filter": "+GaussianFilter",
    "filters.nonlinear.kalman_step": "*Approximation",
    "filters.nonlinear.linearized": "*Moment *Noise *Plant",
    "filters.nonlinear.options": "*FilterOptions",
    "filters.nonlinear.separate_bias_filter": "SeparateBiasResult separate_bias_filter",
    "filters.nonlinear.sigma_points": "*SigmaPoints",
    "filters.nonlinear.unscented_kalman_filter": "unscented_kalman_filter",
    "filters.online.forms": "+CovarianceForm *Dynamics +SquareRootForm",
    "filters.online.linear": "+LinearStream *Settled",
    "filters.online.nonlinear": "+NonlinearStream",
    "filters.online.online_filter": "OnlineFilter",
    "filters.square_root.coordinates": "*Columns",
    "filters.square_root.filter": "+SquareRootFilter",
    "filters.square_root.volume": "*DiffuseVolume",
    "filters.steady_state": "SteadyState steady_state",
    "identification.analysis.cramer_rao_bound": "NoiseBound cramer_rao_bound",
    "identification.analysis.diagnose": "Diagnostics diagnose",
    "identification.analysis.faults.detect_faults": "Fault FaultResult detect_faults",
    "identification.estimators.als": "als",
    "identification.estimators.als_sdp": "als_sdp",
    "identification.estimators.estimate_noise": "estimate_noise",
    "identification.estimators.ials": "ials",
    "identification.estimators.maximum_likelihood": "maximum_likelihood",
    "identification.fitting.fit": "FitResult fit",
    "identification.result": "NoiseEstimate NoiseHistory",
    "linalg.compiled": "compiled",
    "linalg.layout": "+Layout",
    "linalg.pencil": "*PencilStructure *Structure",
    "models.continuous": "ContinuousModel Discretized discretize",
    "models.descriptor": "DescriptorModel",
    "models.discretize": "Discretized discretize",
    "models.gaussian": "Gaussian Marginals",
    "models.linear": "LinearModel *Prior",
    "models.nonlinear": "NonlinearModel",
    "models.nonlinear_functions": "+LaneFunction",
    "models.simulation.sampling": "Simulation",
    "models.simulation.simulate": "simulate",
    "models.structural": "structural",
    "models.validation.matrices": "PerStep",
    "models.validation.measurements": "+Measurements",
    "models.validation.trained": "+Trained",
    "runner.load": "Run",
    "smoothers.sample_states": "sample_states",
    "smoothers.smooth": "SmootherResult smooth",
    "smoothers.smooth_noise": "NoiseResult smooth_noise",
    "smoothers.smooth_noise_at": "smooth_noise_at",
    "smoothers.two_filter.add_channel": "ChannelResult add_channel",
    "smoothers.two_filter.error_model": "+ErrorModel *Source",
    "smoothers.two_filter.smooth_two_filter": "TwoFilterResult smooth_two_filter",
}
_ELSEWHERE = {"Marginals": "torchest:Gaussian", "Run": "torchest.runner:Run"}


class _OldObject:
    # A nonlinear online filter stored these three methods, which pickle looks up by name.
    values = linearized = at_points = None


class _OldTuple(tuple):
    def __new__(cls, *fields: Any) -> Self:
        return super().__new__(cls, fields)


def _find(module: str, name: str) -> Any:
    """The `__getattr__` of an old module, which Python asks only for a name that the module lacks.

    Where a module still defines a private class under its old name, pickle builds that class instead. The
    conversions below work on either, since they read only `vars` and places in tuples.
    """
    names = _OLD_NAMES.get(module, "").split()
    if name in names:
        return pkgutil.resolve_name(_ELSEWHERE.get(name, f"torchest:{name}"))
    if f"+{name}" in names or f"*{name}" in names:
        return _OldObject if f"+{name}" in names else _OldTuple
    raise AttributeError(f"module 'torchest.{module}' has no attribute {name!r}")


class OldModules:
    """An importer that adds `_find` to each old module and package, and stands in for those that are gone."""

    def find_spec(self, name: str, *place: Any) -> ModuleSpec | None:
        package, _, module = name.partition(".")
        if package != "torchest" or not any(f"{old}.".startswith(f"{module}.") for old in _OLD_NAMES):
            return None
        specs = (
            other.find_spec(name, *place) for other in sys.meta_path if not isinstance(other, OldModules)
        )
        spec: Any = next(filter(None, specs), None)
        if spec is None or spec.loader is None:
            return ModuleSpec(name, self)  # type: ignore[arg-type]
        spec.loader.create_module = self.create_module
        return spec

    def create_module(self, spec: ModuleSpec) -> ModuleType:
        module, name = ModuleType(spec.name), spec.name.removeprefix("torchest.")
        vars(module)["__getattr__"] = partial(_find, name)
        if any(old.startswith(f"{name}.") for old in _OLD_NAMES):
            module.__path__ = spec.submodule_search_locations or []
        return module

    def exec_module(self, module: ModuleType) -> None:
        pass


def _attributes(old: Any) -> SimpleNamespace:
    return SimpleNamespace(**vars(old))


def _named(keys: str, old: tuple) -> State:
    return dict(zip(keys.split(), old, strict=False))


def _model(state: State) -> State:
    if "_trained" in state:
        trained = _attributes(state["_trained"])
        return read_state(trained.built.__getstate__()) | trained.parameters
    return {name: value for name, value in state.items() if not name.startswith("_")}


def _result(state: State) -> State:
    state = dict(state)
    if state.get("_origin") is not None:
        state["_origin"] = vars(state["_origin"])
    if "_error" in state:
        error = state["_error"] = {"source": None} | vars(state["_error"])
        if isinstance(error["start"], tuple):
            error["start"] = _named("cov basis information", error["start"])
        if error["source"] is not None:
            source = error["source"] = _named("matrices prior record mean", error["source"])
            source["prior"] = _named("mean cov unknown stationary steady", source["prior"])
            source["record"] = vars(source["record"])
    return state


def _online_filter_of_0_2(old: SimpleNamespace) -> State:
    options = _named("method alpha beta kappa bias_variance", old._options)
    state = {"model": old._model, "options": options | {"robust": old._streaks is not None}, "steps": 0}
    if old._stream is None:
        return state
    stream = _attributes(old._stream)
    batch = vars(stream.layout)["batch"]
    state |= _progress(stream.steps, batch, stream.like, old._failed)
    state |= {"innovation": old._innovation, "outliers": old._outliers, "streaks": old._streaks}
    if "prediction" in vars(stream):
        mean, cov = (_batch_first(x.unsqueeze(2), batch) for x in stream.prediction)
        prediction = {
            "mean": mean[..., 0],
            "cov": cov,
            "log_likelihood": stream.total,
            "warned": stream.warned,
        }
        variances = _batch_first(stream.variances, batch)[..., 0]
        return state | {
            "prediction": prediction,
            "bias": stream.bias,
            "variances": variances,
            "inputs": stream.inputs,
        }
    previous = None
    if stream.redo is not None:
        before, y, u, changes = stream.redo
        previous = {"prediction": _linear_prediction(_attributes(before), batch), "y": y, "u": u}
        previous |= {"C": changes.get("C"), "R": changes.get("R")}
    return state | {"prediction": _linear_prediction(stream, batch), "previous": previous}


def _progress(steps: int, batch: tuple[int, ...], like: Any, failed: Any) -> State:
    failed = like.new_zeros(batch).bool() if failed is None else failed
    return {"steps": steps, "batch": batch, "dtype": str(like.dtype).removeprefix("torch."), "failed": failed}


def _batch_first(values: Any, batch: tuple[int, ...]) -> Any:
    """From `(rows, cols, 1, series or 1)` to `(*batch, rows, cols)`."""
    values = values[:, :, 0].permute(2, 0, 1).expand(math.prod(batch), -1, -1)
    return values.reshape(*batch, *values.shape[1:])


def _linear_prediction(stream: SimpleNamespace, batch: tuple[int, ...]) -> State:
    form = _attributes(stream.form)
    shift = None if stream.shift is None else _batch_first(stream.shift, batch)[..., 0]
    state = {"warned": stream.flagged[0], "contradicted": stream.flagged[1], "operating_point": shift}
    if "filter" in vars(form):
        return state | _square_root_prediction(_attributes(form.filter), form.earlier, batch)
    mean, total = _batch_first(form.x, batch)[..., 0], _batch_first(form.log_likelihood, batch)[..., 0, 0]
    if stream.settled is not None:
        _, _, normaliser, rows, squares, steps = stream.settled[:6]
        sensors = rows.shape[-1] // 2 - len(form.x)
        mean, normaliser = rows[..., : len(form.x)], _batch_first(normaliser, batch)[..., 0, 0]
        total = total + steps * normaliser - squares[..., -sensors:].sum(-1) / 2
    state |= {"mean": mean, "cov": _batch_first(form.P, batch), "log_likelihood": total}
    return state | {"diffuse": None, "square_root": None}


def _square_root_prediction(old: SimpleNamespace, earlier: Any, batch: tuple[int, ...]) -> State:
    def first_copy(values: Any) -> Any:
        return values[: len(values) // 2].reshape(*batch, *values.shape[1:])

    rows, end = first_copy(old.rows), 1 + old.columns[1]
    volume = _named("unresolved of_pivots of_lengths origin exponent", tuple(map(first_copy, old.volume)))
    term = volume["of_pivots"].where(volume["unresolved"] == 0, volume["of_lengths"])
    earlier = earlier if isinstance(earlier, float) else _batch_first(earlier, batch)[..., 0, 0]
    return {
        "mean": rows[..., 0],
        "cov": rows[..., end:] @ rows[..., end:].mT,
        "diffuse": rows[..., 1:end] if end > 1 else None,
        "log_likelihood": earlier + (first_copy(old.log_density) - term)[..., 0, 0],
        "square_root": {
            "factor": rows[..., end:],
            "rerun": (old.rows / old.units).chunk(2)[1].reshape(rows.shape),
            "largest_noise_free": first_copy(old.largest_exact)[..., 0, 0],
            "diffuse_terms": volume,
        },
    }


def _online_filter_of_0_1(model: Any, steps: int, old: Any) -> State:
    """That release kept no log-likelihood, and held an unknown start as a linear regression on the side."""
    state = {"model": model, "options": {}, "steps": 0}
    if old is None:
        return state
    old = _attributes(old)
    batch = vars(old.layout)["batch"]

    def read(values: Any) -> Any:
        return _batch_first(values.cpu() if values.is_mps else values, batch).double()

    mean, cov, diffuse = read(old.x), read(old.P), None
    if old.response is not None:
        effect, spread, diffuse = _regression(read(old.response), read(old.information), read(old.score))
        mean, cov = mean + effect, cov + spread
    marks = mean.new_zeros(batch).bool()
    prediction = {"mean": mean[..., 0], "cov": cov, "diffuse": diffuse, "square_root": None}
    prediction |= {"log_likelihood": mean.new_full(batch, math.nan), "operating_point": None}
    prediction |= {"warned": marks, "contradicted": marks}
    state |= {
        "prediction": prediction,
        "previous": None,
        "innovation": None,
        "outliers": None,
        "streaks": None,
    }
    return state | _progress(steps, batch, old.x, old.failed)


def _regression(sensitivity: Any, information: Any, score: Any) -> tuple[Any, Any, Any]:
    """The mean, covariance and undetermined directions of `sensitivity d`, where `information d = score`."""
    import torch

    strength = information.diagonal(dim1=-2, dim2=-1)
    unobserved = strength <= 0
    unit = strength.masked_fill(unobserved, 1).rsqrt().diag_embed()
    values, vectors = torch.linalg.eigh((unit @ information @ unit).nan_to_num() + unobserved.diag_embed())
    singular = (values <= values.shape[-1] * 512 * torch.finfo(values.dtype).eps).unsqueeze(-2)
    root = unit @ vectors * values.unsqueeze(-2).masked_fill(singular, math.inf).rsqrt()
    spread = sensitivity @ root
    unknown = [sensitivity @ unit @ vectors * singular, sensitivity * unobserved.unsqueeze(-2)]
    return spread @ root.mT @ score, spread @ spread.mT, torch.cat(unknown, -1)
