import numpy as np
import pandas as pd
import pytest
import torch

import torchest as te
from tests.runner.conftest import NILE
from torchest import steady_state, structural

DATA = ("data.path=y.csv", "data.y=y")
QUICK = "algorithm.intervals=false"


def parameters(run, measure="estimate"):
    return {name: found[measure] for name, found in run.result["series"][0]["parameter"].items()}


def likelihood(run):
    return run.result["series"][0]["score"]["log_likelihood"]["value"]


def test_a_fit_is_the_librarys_and_its_prior_repeats_it(command):
    def lag(gain, tau):
        return te.ContinuousModel(A=-1 / tau, B=gain / tau, C=1, Q=0.001, R=0.01, dt=1)

    u = np.repeat([0.0, 1, -1], 40)
    y = te.simulate(lag(2, 8)._discrete(), 120, u, seed=0).y[:, 0].numpy()
    pd.DataFrame({"y": y, "u": u}).to_csv("y.csv", index=False)
    given = ("model=first_order", *DATA, "data.u=u")
    run = command(*given, "algorithm=fit", "algorithm.start={gain:1,tau:20}", "algorithm.bounds.tau=[0,null]")
    expected = te.fit(lag, y, u, start={"gain": 1, "tau": 20}, intervals=0.95)
    for measure, values in {"estimate": expected.parameters, "low": expected.low}.items():
        assert parameters(run, measure) == pytest.approx({name: x.item() for name, x in values.items()}, 1e-3)
    gain = run.result["series"][0]["steady_state"]["gain"]
    np.testing.assert_allclose(gain, steady_state(expected.model).gain, rtol=1e-3)
    assert "95% interval" in run.out and f"# gain: {gain}" in (run.folder / "prior.yaml").read_text()
    again = command(*given, "algorithm=smooth", f"prior={run.folder}/prior.yaml")
    assert likelihood(again) == pytest.approx(likelihood(run), abs=1e-8)


def test_a_study_scores_the_parameters_against_the_models_values(command):
    model = ("model=local_level", "model.axes=2", "model.Q=q", "model.R=2*q", "model.parameters.q=3")
    run = command(*model, "algorithm=fit", "prior.parameters.q=50", "runs=100", "steps=50")
    assert run.statistic("fit", "parameter", "q", "truth")[0] == 3
    # 98 degrees of freedom for one scale.
    assert run.statistic("fit", "parameter", "q", "rmse")[0] == pytest.approx(3 * (2 / 98) ** 0.5, rel=0.25)
    assert run.statistic("fit", "parameter", "q", "coverage")[0] > 0.85


def test_a_period_may_be_a_span_of_time(command):
    y = np.sin(np.arange(70) / 8.3) + np.random.default_rng(0).normal(size=70)
    pd.DataFrame({"day": pd.date_range("2020-01-01", periods=70, freq="7D"), "y": y}).to_csv(
        "y.csv", index=False
    )
    season = ("model.period=1year", "model.harmonics=1", "model.slope=null")
    run = command("model=structural", "algorithm=smooth", *season, *DATA, "data.time=day")
    assert "period of 1year (model.period), with 1 harmonics" in run.out
    found = run.csv()
    model = structural(level=0.1, season=0.001, period=365.2425 / 7, harmonics=1, R=1)
    np.testing.assert_allclose(
        found[["level", "season1", "season1_quadrature"]], te.smooth(model, y).state.mean
    )


def test_each_readings_deviation_gets_one_factor(command):
    random = np.random.default_rng(0)
    t, sigma = random.uniform(0.5, 2, 80).cumsum(), random.uniform(0.5, 3, 80)
    y = random.normal(size=80).cumsum() + 2 * sigma * random.normal(size=80)
    pd.DataFrame({"t": t, "y": y, "sd": sigma}).to_csv("y.csv", index=False)
    given = ("model=local_level", "model.continuous=true", "model.A=0", *DATA, "data.time=t", "data.sigma=sd")
    run = command(*given, "algorithm=estimate_noise")
    model = te.ContinuousModel(A=0, C=1, Q=1, R=te.PerStep(torch.tensor(sigma**2)), dt=np.diff(t))
    expected = te.maximum_likelihood(model, y, structure={"R": "scale"})
    assert parameters(run) == pytest.approx(
        {"Q11": expected.Q.item(), "R_scale": expected.R_scale.item()}, 1e-3
    )
    again = command(*given, "algorithm=smooth", f"prior={run.folder}/prior.yaml")
    assert likelihood(again) == pytest.approx(expected.log_likelihood.item(), abs=1e-5)
    folded = command(*given, "algorithm=add_channel", f"prior={run.folder}/prior.yaml")
    np.testing.assert_allclose(folded.csv()["level"], again.csv()["level"])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["model=local_level"], "no parameters to fit"),
        (["model=local_level", "model.Q=[[qq]]", "algorithm.start.q=1"], "Did you mean q?"),
        (["model=local_level", "model.Q=q", "algorithm.start={q:1,r:1}"], "algorithm.start.r is in none"),
        (["model=local_level", "model.Q=['open(q)']", "algorithm.start.q=1"], "expected a number"),
        (["model=local_level", "model.Q=q", "algorithm.start.q=1", "algorithm.bounds.q=0"], "[low, high]"),
        (["model=first_order", "model.parameters.tua=5"], "Did you mean tau?"),
        (["model=structural", "model.period=1year"], "span of time"),
        (["model=structural", "model.period=365"], "model.harmonics"),
        (["model=local_level", "model.continuous=true"], "model.A=0"),
    ],
)
def test_mistakes_are_explained(mistake, arguments, message):
    assert message in mistake(*arguments, "algorithm=fit", f"data.path={NILE}", "data.y=volume")


def test_the_heater_lab(command, public_data):
    path = public_data / "tclab" / "tclab_kuntz_rawlings_2022.mat"
    data = (f"data.path={path}", "data.y=data.ydat", "data.u=data.udat")
    run = command("model=heater", "algorithm=fit", QUICK, *data)
    assert parameters(run)["tau1"] == pytest.approx(249.2, abs=0.5)
    assert likelihood(run) == pytest.approx(5585.624, abs=1e-2)
