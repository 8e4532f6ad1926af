"""Nonlinear and descriptor models, and a linear plant with a bias, through the command."""

import numpy as np
import pytest

import torchest as te
from tests.referee import assert_close

SMALL = ("runs=60", "steps=30")


def write_log(path, **columns):
    np.savetxt(
        path, np.stack(list(columns.values()), 1), delimiter=",", header=",".join(columns), comments=""
    )


@pytest.mark.parametrize(
    ("model", "algorithm", "quantity"),
    [
        ("pendulum", "forecast", "state"),
        ("supply_chain", "forecast", "state"),
        ("supply_chain", "smooth", "state"),
        ("circuit", "smooth_noise", "process_noise"),
    ],
)
def test_a_study_finds_the_covariances_honest(command, model, algorithm, quantity):
    run = command(f"model={model}", f"algorithm={algorithm}", *SMALL)
    nees, stderr = run.statistic(algorithm, "score", f"nees_{quantity}", "mean")
    assert abs(nees - 1) < 4 * stderr < 0.4


def test_sampled_paths_cover_the_peak_and_the_sum(command):
    run = command(
        "model=supply_chain", "algorithm=sample_states", "algorithm.draws=199", "runs=100", "steps=8"
    )
    for name in ("peak_coverage", "sum_coverage"):
        assert run.statistic("sample_states", "score", name, "mean")[0] == pytest.approx(0.95, abs=0.045)


def test_a_data_file_gets_the_librarys_paths(command):
    write_log("log.csv", y=(y := np.sin(np.arange(40))))
    given = ("model=custom", "model.A=1", "model.C=1", "model.Q=1", "model.R=2", "data.path=log.csv")
    found = command(*given, "algorithm=sample_states", "algorithm.draws=2", "algorithm.seed=5").csv()
    paths = te.sample_states(te.LinearModel(A=1, C=1, Q=1, R=2), y, draws=2, seed=5)
    assert_close(found[["x_path1", "x_path2"]].T, paths[..., 0], 1e-6)


def test_a_nonlinear_forecast_of_a_data_file(command):
    write_log("log.csv", side=(y := 0.8 * np.cos(0.15 * np.arange(40))))
    found = command("model=pendulum", "algorithm=forecast", "algorithm.steps=3", "data.path=log.csv").csv()
    assert len(found) == len(y) + 3
    assert_close(found["side_prediction"][-3:], np.sin(found["angle"][-3:]), 1e-6)


def test_a_linear_plant_with_a_bias_is_the_linear_model_with_that_state(command):
    rng = np.random.default_rng(0)
    write_log("log.csv", y=(y := 1 + 0.01 * rng.normal(size=40)), u=(u := rng.normal(1, 0.1, 40)))
    found = command(
        "model=tank",
        "model.Db=0.5",
        "algorithm=smooth",
        "algorithm.bias_variance=1e-4",
        "data.path=log.csv",
        "data.u=u",
    ).csv()
    appended = te.LinearModel(
        A=[[0.9, -0.1], [0, 1]], B=[[0.1], [0]], C=[[1, 0.5]], Q=[1e-5, 1e-4], R=1e-4, x0=[1, 0], P0=0.01
    )
    assert_close(found[["level", "leak"]], te.smooth(appended, y, u).state.mean, 1e-6)


def test_a_linear_plant_with_a_bias_is_fitted_as_that_linear_model_is(command):
    def appended(a, gain):
        given = {"B": [[0.1], [0]], "C": [[1, 0]], "Q": [1e-5, 0], "R": 1e-4, "x0": [1, 0.2], "P0": 0.01}
        return te.LinearModel(A=[[a, gain], [0, 1]], **given)

    u = 1 + np.sin(np.arange(12))
    write_log("log.csv", y=(y := te.simulate(appended(0.9, -0.1), 12, u, seed=0).y[:, 0].numpy()), u=u)
    named = ("model.A=a", "model.Bb=gain", "model.b0=0.2", "model.parameters={a:0.8,gain:-0.2}")
    run = command(
        "model=tank", *named, "algorithm=fit", "algorithm.intervals=false", "data.path=log.csv", "data.u=u"
    )
    for name, expected in te.fit(appended, y, u, start={"a": 0.8, "gain": -0.2}).parameters.items():
        assert run.result["series"][0]["parameter"][name]["estimate"] == pytest.approx(
            expected.item(), abs=1e-4
        )


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        (["model=tank", "model.Bb=[1,2]"], "model.Bb must be finite, with a row for each of the 1 state"),
        (["model=tank", "model.Db=[[1,2]]"], "a column for each bias"),
        (["model=tank", "model.b0=[1,2]"], "model.b0 must have an entry for each"),
        (["model=tank", "model.A=1", "model.P0=null"], "P0 must be given"),
        (["model=tank", "model.Pb0=null"], "model.Pb0 is needed"),
        (["model=tank", "model.continuous=true"], "need a discrete plant"),
        (["model=radar", "model.angles=[2]"], "model.angles: angles must list"),
        (["model=two_state", "model.angles=[0]"], "model.angles has no meaning"),
        (["model=radar", "algorithm=sample_states"], "unscented_kalman_filter"),
    ],
)
def test_mistakes(mistake, overrides, message):
    assert message in mistake(*overrides, *SMALL, *["algorithm=smooth"] * ("algorithm" not in overrides[-1]))


def test_a_study_gives_its_statistics_without_the_inconsistent_runs_too(command):
    run = command("model=squared", "algorithm=extended_kalman_filter", "prior.R=0.5", *SMALL)
    runs = run.csv("runs")
    kept = runs["state.x.rmse"][runs["inconsistent"] == 0]
    assert 0 < len(kept) < 60 and f"without the {60 - len(kept)} marked" in run.out
    found = run.statistic("extended_kalman_filter", "state", "x", "unmarked_rmse")[0]
    assert found == pytest.approx((kept**2).mean() ** 0.5, rel=1e-5)


def test_a_differential_equation_takes_a_files_times(command):
    times = np.cumsum(np.random.default_rng(0).uniform(0.1, 1, 12))
    write_log("log.csv", t=times, y=(y := np.exp(times) ** 0.5))
    functions = "model.f=torchest.models.examples.squared_f", "model.h=torchest.models.examples.squared_f"
    given = "model=squared", *functions, "model.continuous=true", "data.path=log.csv", "data.time=t"
    found = command(*given, "algorithm=smooth", "algorithm.iterations=auto").csv()
    model = te.ContinuousModel(A=0.98, C=0.98, Q=0.1, R=1, x0=0.3, P0=1, dt=np.diff(times))
    assert_close(found["x"], te.smooth(model, y).state.mean[:, 0], 1e-6)
    (series,) = command(*given, "algorithm=maximum_likelihood").result["series"]
    assert series["parameter"]["Q11"]["estimate"] == pytest.approx(
        te.maximum_likelihood(model, y).Q.item(), rel=1e-3
    )


def test_the_modes_of_a_data_file_reach_the_table_and_tensorboard(command, mistake):
    write_log("log.csv", y=(y := np.sin(np.arange(20)) + 9 * (np.arange(20) > 9)))
    given = "model=local_level", "model.Q=0.1", "model.R=1", "model.P0=4", "algorithm=imm_filter"
    run = command(*given, "data.path=log.csv", draw=True)
    modes = [te.LinearModel(A=1, C=1, Q=Q, R=1, P0=4) for Q in (0.1, 10)]
    expected = te.imm_filter(modes, y, transition=[[0.95, 0.05], [0.05, 0.95]])
    assert_close(run.csv()[["quiet", "lively"]], expected.probability, 1e-6)
    assert b"probability: lively" in next(run.folder.glob("tensorboard/imm_filter/*")).read_bytes()
    assert "algorithm.modes" in mistake(*given, "algorithm.modes=[{Q_facter:2},{}]")
