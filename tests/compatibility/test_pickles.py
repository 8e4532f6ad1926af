"""The second promise, for pickles: those of each release load, and today's hold nothing private."""

import copy
import io
import pickle
import subprocess
import sys
import warnings
from functools import cache
from importlib import import_module

import numpy as np
import pytest
import torch

import torchest as te
from tests.compatibility.recording import arrays_of, values_of
from tests.compatibility.releases import RELEASES, each, each_release
from tests.referee import assert_gaussian
from torchest import _compatibility

LATEST = RELEASES[-1]


class WithoutTodaysModules(pickle.Unpickler):
    """Loads as if every internal module had been removed."""

    def find_class(self, module, name):
        if module.startswith("torchest.") and module not in ("torchest.errors", "torchest.models.examples"):
            return _compatibility._find(module.removeprefix("torchest."), name)
        return super().find_class(module, name)


class OnlyPublicNames(pickle.Unpickler):
    def find_class(self, module, name):
        if module.split(".")[0] == "torchest" and module != "torchest.models.examples":
            assert module == "torchest"
            assert name in te.__all__
        return super().find_class(module, name)


def round_trip(value):
    return OnlyPublicNames(io.BytesIO(pickle.dumps(value))).load()


LOADERS = {
    "as stored": pickle.loads,
    "from stand-ins": lambda pickled: WithoutTodaysModules(io.BytesIO(pickled)).load(),
    "stored again": lambda pickled: round_trip(pickle.loads(pickled)),
}


@cache
def loaded(release, loader):
    return LOADERS[loader](release.pickled)


@pytest.fixture(params=LOADERS)
def objects(request, release):
    return loaded(release, request.param)


def assert_same(actual, expected, tolerance=0.0):
    actual, expected = arrays_of(actual), arrays_of(expected)
    assert actual.keys() == expected.keys()
    for name, values in expected.items():
        size = np.abs(1.0 * values[np.isfinite(values)]).max(initial=0)
        np.testing.assert_allclose(actual[name], values, 0, tolerance * size, err_msg=name, strict=True)


@each_release
def test_a_pickle_loads_in_a_new_process(release):
    """If a private class has changed its fields and this fails, give that class another name or module."""
    script = "import pickle, sys; pickle.load(sys.stdin.buffer)"
    subprocess.run([sys.executable, "-c", script], input=release.pickled, check=True)


def test_every_old_name_is_found():
    for module, names in _compatibility._OLD_NAMES.items():
        for name in names.split():
            found = getattr(import_module(f"torchest.{module}"), name.lstrip("+*"))
            assert found is getattr(te, name, found)
    assert loaded(LATEST, "as stored")["names"].items() <= vars(te).items()


@each_release
def test_models_and_results_keep_their_classes_and_values(release, objects):
    stored = objects["models"] | objects["results"]
    assert [name for name, value in release.today().items() if type(stored[name]) is not type(value)] == []
    values = values_of(stored)
    with np.load(release.folder / "values.npz") as released:
        for name in released:
            np.testing.assert_array_equal(values[name], released[name], name, strict=True)


@each_release
def test_they_print_move_and_tabulate(release, objects):
    for name, value in (objects["models"] | objects["results"]).items():
        if isinstance(value, torch.Tensor):
            continue
        assert len(repr(value).splitlines()) <= (15 if release.name == "0_1" else 20)
        assert "float32" in repr(value.to(torch.float32))
        if value.batch_shape:
            assert value[0].batch_shape == value.batch_shape[1:]
        if hasattr(value, "to_frame"):
            frame, expected = value.to_frame(), release.today()[name].to_frame()
            assert len(frame) == len(expected)
            assert frame.index.equals(expected.index) or release.name == "0_1"
            assert set(frame.columns) <= set(expected.columns)
    # Release 0.1 kept no data in a result.
    assert ("not tested" in objects["results"]["estimate_noise"].summary()) == (release.name == "0_1")


@each_release
def test_a_model_filters_as_a_new_one(release, objects):
    for name, new in release.program.models().items():
        run = {te.DescriptorModel: te.descriptor_filter, te.NonlinearModel: te.extended_kalman_filter}
        run, data = run.get(type(new), te.smooth), (release.program.measurements(new), release.program.INPUT)
        assert_same(run(objects["models"][name], *data), run(new, *data))


@pytest.mark.parametrize("loader", LOADERS)
def test_a_model_goes_on_following_its_parameters(loader):
    model = copy.deepcopy(loaded(LATEST, loader)["models"]["parameters"])
    variance = model.__getstate__()["R"]
    with torch.no_grad():
        variance.fill_(4)
    assert (model.Q.diagonal().tolist(), model.R.diagonal().tolist()) == ([4, 0.3], [4, 4])
    assert torch.autograd.grad(model.Q.sum() + model.R.sum(), variance)[0] == 3


@each_release
def test_results_can_be_built_on(release, objects):
    results, y = objects["results"], release.program.measurements(release.program.models()["linear"])
    once = te.add_channel(results["smooth_two_filter"], y, C=1, R=2)
    assert_gaussian(once.state, results["add_channel"].state)
    twice = te.add_channel(results["add_channel"], y, C=1, R=2)
    assert_gaussian(twice.state, te.add_channel(results["smooth_two_filter"], y, C=1, R=1).state)
    for name, result in results.items():
        if isinstance(result, te.TwoFilterResult | te.ChannelResult):
            expected = te.add_channel(release.today()[name], y, C=1, R=2)
            assert_gaussian(te.add_channel(result, y, C=1, R=2).state, expected.state)
    assert torch.equal(results["estimate_noise"].model.Q, results["estimate_noise"].Q)


def readings(running, estimate):
    """All that a filter shows. The mean of an entry with an infinite variance is arbitrary."""
    shown = {name: getattr(running, name) for name in ("failed", "outliers", "bias", "log_likelihood")}
    for name, x in {"state": estimate, "innovation": running.innovation}.items():
        shown[name] = x and (x.mean.masked_fill(x.std.isinf(), 0), x.cov)
    return shown


def outcomes(running, steps):
    for arguments in steps:
        with warnings.catch_warnings(record=True, action="always") as caught:
            estimate = running.step(**arguments)
        yield readings(running, estimate) | {"warnings": len(caught)}


@each(lambda release: release.program.online_cases())
def test_an_online_filter_goes_on(release, objects, name):
    cases = release.program.online_cases()
    case, running = cases[name], objects["online"][list(cases).index(name)][-1]
    expected, rest = case.run(case.stop), case.steps[case.stop :]
    assert repr(running) == repr(expected)
    if release.name != "0_1":
        assert_same(readings(running, None), readings(expected, None), tolerance_of(name))
    if name.startswith("robust streak"):
        # These releases kept no second estimate, so the readings that count towards a restart begin now.
        marks = [own["outliers"].flatten()[0].item() for own in outcomes(running, rest[:1] * 5)]
        assert marks == [True, True, True, False, False]
        return
    for own, other in zip(outcomes(running, rest), outcomes(expected, rest), strict=True):
        if release.name == "0_1" and case.stop:
            assert own.pop("log_likelihood").isnan().all()  # That release kept none.
            del other["log_likelihood"]
        assert_same(own, other, tolerance_of(name))


def tolerance_of(name):
    return 1e-6 if name == "float32" else 1e-9


@pytest.mark.parametrize("name", LATEST.program.online_cases())
def test_an_online_filter_can_be_pickled_between_any_two_steps(name):
    case = LATEST.program.online_cases()[name]
    start = max(0, len(case.steps) - 12)
    running = case.run(start)
    for k, expected in enumerate(outcomes(case.run(start), case.steps[start:]), start):
        running = round_trip(running)
        assert_same(next(outcomes(running, case.steps[k:])), expected, tolerance_of(name))


def test_a_new_pickle_names_only_public_classes_and_keeps_every_value():
    objects = LATEST.today()
    assert_same(round_trip(objects), objects)
    assert_same(copy.deepcopy(objects), objects)
    assert round_trip(objects["fit"]).summary() == objects["fit"].summary()
    assert all(round_trip(getattr(te, name)) is getattr(te, name) for name in te.__all__)
    assert type(round_trip(te.InputError("text"))) is te.InputError


def test_a_newer_format_is_refused(monkeypatch):
    objects = [*LATEST.today().values(), te.OnlineFilter(LATEST.today()["linear"])]
    with monkeypatch.context() as patch:
        patch.setattr(_compatibility, "STATE_VERSION", _compatibility.STATE_VERSION + 1)
        pickles = [pickle.dumps(x) for x in objects if not isinstance(x, torch.Tensor)]
    for pickled in pickles:
        with pytest.raises(te.InputError, match=r"a newer torchest wrote.*Upgrade"):
            pickle.loads(pickled)


class Level(te.LinearModel):
    def __init__(self, label):
        super().__init__(A=1, C=1, Q=2, R=3)
        vars(self)["label"] = label


class Tracker(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.decay = torch.nn.Parameter(torch.tensor(0.5, dtype=torch.float64))
        self.filter = te.OnlineFilter(te.NonlinearModel(f=self.f, h=self.f, Q=1, R=1, P0=1))

    def f(self, x, b, u, k):
        return self.decay * x


def test_a_users_subclass_loads():
    model = round_trip(Level("tank"))
    assert (type(model), model.label, model.R.item()) == (Level, "tank", 3)


def test_a_filter_loads_inside_the_module_that_holds_its_functions():
    tracker, file = Tracker(), io.BytesIO()
    tracker.filter.step(1.0)
    torch.save(tracker, file)
    again = torch.load(io.BytesIO(file.getvalue()), weights_only=False)
    assert_same(again.filter.step(2.0), tracker.filter.step(2.0))
