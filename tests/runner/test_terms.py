import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import statsmodels.api as sm

import torchest as te
from tests.models.test_terms import first_order_cov, least_squares, power_law_cov

WEEKS = pd.date_range("2020-01-01", periods=150, freq="7D")
YEARS = np.arange(150) * 7 / 365.2425
DATA = ("data.path=y.csv", "data.time=day")
QUICK = ("algorithm=fit", "algorithm.intervals=false")


@pytest.fixture
def frame(command):
    rng = np.random.default_rng(0)
    noise = rng.multivariate_normal(np.zeros(150), np.eye(150) + power_law_cov(-1, 150), 2)
    frame = pd.DataFrame({"day": WEEKS, "load": rng.normal(size=150)})
    frame["east"], frame["up"] = 100 + 5 * YEARS + 9 * (WEEKS >= "2021-03-01") + noise
    frame.loc[rng.random(150) < 0.1, ["east", "up"]] = np.nan
    frame.dropna().to_csv("y.csv", index=False)
    return frame


def test_a_station_gets_the_velocity_of_dense_restricted_maximum_likelihood(command, frame):
    station = ("model=station", "model.offsets=[2021-03-01]", "data.y=[east,up]", "data.u=load")
    noises = "algorithm.start={white_variance:1,power_law_variance:1}"
    run = command(*station, *DATA, *QUICK, noises, draw=True)
    seasons = [wave(2 * np.pi * i * YEARS) for i in (1, 2) for wave in (np.cos, np.sin)]
    X = np.column_stack([YEARS**0, YEARS, *seasons, WEEKS >= "2021-03-01", frame["load"]])
    flicker = power_law_cov(-1, 150)
    for series in run.result["series"]:

        def solved(variances, y=frame[series["name"]].to_numpy()):  # noqa: B008
            return least_squares(X, variances[0] * np.eye(150) + variances[1] * flicker, y)

        best = scipy.optimize.minimize(lambda x: -solved(x)[2], [1, 1], bounds=[(1e-6, None)] * 2)
        (mean, cov, likelihood), found = solved(best.x), series["parameter"]
        for name, i in {"velocity": 1, "offset_2021-03-01": 6, "load": 7}.items():
            assert found[name]["stderr"] == pytest.approx(cov[i, i] ** 0.5, rel=0.005)
            assert found[name]["estimate"] == pytest.approx(mean[i], abs=0.01 * cov[i, i] ** 0.5)
        amplitude, variance = found["power_law_amplitude"], found["power_law_variance"]
        assert amplitude["estimate"] == pytest.approx(best.x[1] ** 0.5 / YEARS[1] ** 0.25, rel=0.005)
        share = variance["stderr"] / variance["estimate"] / 2
        assert amplitude["stderr"] == pytest.approx(share * amplitude["estimate"])
        assert series["score"]["aic"]["value"] == pytest.approx(2 * 10 - 2 * likelihood, abs=0.05)
    assert {"allan_deviation.png", "parts.png"} <= {path.name for path in (run.folder / "figures").iterdir()}
    table = run.csv()
    np.testing.assert_allclose(
        table[["trend", "periods", "offsets", "regressors", "power_law"]].sum(axis=1), table["y_fit"]
    )


def test_a_line_in_white_noise_gets_students_interval(command):
    y = np.random.default_rng(0).normal(size=9)
    pd.DataFrame({"up": y}).to_csv("y.csv", index=False)
    model = ("model=custom", "model.terms=[{trend:1},{white:r}]", "model.parameters.r=1")
    found = command(*model, "data.path=y.csv", *QUICK).result["series"][0]["parameter"]["velocity"]
    low, high = sm.OLS(y, sm.add_constant(np.arange(9))).fit().conf_int()[1]
    assert [found["low"], found["high"]] == pytest.approx([low, high], abs=0.002 * (high - low))


def test_every_noise_term_has_its_meaning(command, frame):
    noises = "{gauss_markov:{variance:2,tau:0.2/dt}},{random_walk:0.3},{arma:{ma:[0.5],variance:1}},{white:4}"
    run = command(
        "model=custom", f"model.terms=[{noises},{{trend:0}}]", "model.time_unit=year", *DATA, "data.y=up"
    )
    steps = np.arange(150)
    moving = 1.25 * np.eye(150) + 0.5 * (abs(steps - steps[:, None]) == 1)
    cov = (
        2 * first_order_cov(0.2 / YEARS[1], 150)
        + 0.3 * np.minimum.outer(steps, steps)
        + moving
        + 4 * np.eye(150)
    )
    likelihood = least_squares(np.ones((150, 1)), cov, frame["up"].to_numpy())[2]
    assert run.result["series"][0]["score"]["log_likelihood"]["value"] == pytest.approx(likelihood, 1e-9)


def test_an_inertial_sensor_reports_the_fields_figures_at_any_rate(command):
    dt, N, K = 0.01, 5e-3, 2e-2
    y = te.simulate(te.LinearModel(A=1, C=1, Q=K**2 * dt, R=N**2 / dt), 1500, seed=0).y[:, 0].numpy()
    pd.DataFrame({"t": np.arange(1500) * 10, "rate": y}).to_csv("y.csv", index=False)
    run = command("model=inertial_sensor", "data.path=y.csv", "data.time=t", "data.time_unit=ms", *QUICK)
    found = run.result["series"][0]["parameter"]
    for name, truth in {"N": N, "K": K, "angle_random_walk": 60 * N, "rate_random_walk": 216000 * K}.items():
        assert found[name]["low"] < truth < found[name]["high"] < 2 * truth
    assert found["bias_instability"]["low"] == 0


def test_a_study_scores_the_velocity_and_the_amplitudes(command):
    model = ("model=station", "model.dt=7day", "model.periods=[]", "algorithm.start={power_law_variance:3}")
    run = command(*model, "algorithm=fit", "runs=60", "steps=60")
    assert run.statistic("fit", "parameter", "power_law_amplitude", "truth")[0] == pytest.approx(
        YEARS[1] ** -0.25
    )
    assert run.statistic("fit", "parameter", "velocity", "coverage")[0] > 0.85


def test_a_config_takes_the_stationary_start(command, frame):
    given = ("model=custom", "model.A=[[1,0],[0,0.99]]", "model.C=[[1,1]]", "model.Q=1", "model.R=1")
    run = command(*given, "model.P0=stationary", *DATA, "data.y=up")
    model = te.LinearModel(A=1, C=1, Q=1, R=1) + te.arma(0.99, variance=1)
    expected = te.kalman_filter(model, frame["up"].to_numpy()).log_likelihood.item()
    assert run.result["series"][0]["score"]["log_likelihood"]["value"] == pytest.approx(expected, 1e-9)


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("model.offsets=[2030-01-01]", "no series has readings both before and after 2030-01-01"),
        ("model.offsets=[2021.3]", "must have dates such as"),
        ("model.periods=[1week]", "must be more than 2"),
        ("model.terms=[{flicker:1}]", "flicker is not a key"),
        ("model.terms=[{gauss_markov:1}]", "model.terms.0.gauss_markov.tau must be"),
        ("model.report.size=sqrt", "model.report.size must be"),
        ("model.A=1", "model.A has no meaning"),
        ("algorithm=forecast", "Add rows"),
    ],
)
def test_mistakes_name_their_key(mistake, frame, override, message):
    assert message in mistake("model=station", *DATA, "data.y=up", override)
