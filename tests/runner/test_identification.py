"""The rank of Q, the adaptive filter and `identify` from the command, and the model that a run saves."""

import numpy as np
import pandas as pd
import pytest
import torch

import torchest as te
from tests.runner.conftest import NILE

PLANT = te.LinearModel(A=0.8, B=1, C=1, Q=0.2, R=0.3)
LOG = "data.path=log.csv", "data.y=y", "data.u=u"


@pytest.fixture
def log(tmp_path):
    u = torch.from_numpy(np.random.default_rng(1).normal(size=(400, 1)))
    y = 20 + te.simulate(PLANT, 400, u, seed=0).y
    pd.DataFrame({"y": y[:, 0], "u": u[:, 0]}).to_csv(tmp_path / "log.csv", index=False)
    return y, u


def score(run, name):
    return run.result["series"][0]["score"][name]["value"]


def test_identify_needs_no_model_and_saves_one(command, log):
    run, expected = command("algorithm=identify", *LOG), te.identify(*log)
    assert score(run, "states") == 1 and (run.csv()["constant"] == 1).all()
    again = command(f"model={run.folder}/model.yaml", *LOG)
    for own in (run, again):
        assert score(own, "log_likelihood") == pytest.approx(expected.log_likelihood.item(), abs=1e-4)


def test_several_series_get_a_model_each_unless_they_are_pooled(command, log, tmp_path):
    pd.read_csv("log.csv").assign(day=np.repeat([1, 2], 200)).to_csv("log.csv", index=False)
    apart, pooled = (
        command("algorithm=identify", f"algorithm.pool={x}", "data.id=day", *LOG) for x in (False, True)
    )
    assert "algorithm.pool=true" in apart.out and not (apart.folder / "model.yaml").exists()
    assert score(apart, "states") == 1 and (pooled.folder / "model.yaml").exists()


def test_the_curve_is_drawn_and_its_corner_can_be_used_again(command, log):
    keys = "A=0.8", "B=1", "C=1", "Q=1", "R=1", "Qd=1", "P0=1000", "state_names=[heat]"
    model = "model=custom", *(f"model.{key}" for key in keys)
    options = "algorithm=als_sdp", "algorithm.structure=full", "algorithm.trace_penalty=[1e-4,0.01,10]"
    run = command(*model, *options, *LOG, draw=True)
    plant = PLANT.replace(Q=1, R=1).with_disturbances(variance=1).replace(P0=1000)
    corner = te.als_sdp(plant, *log, structure="full", trace_penalty=[1e-4, 0.01, 10]).corner
    assert score(run, "rank") == corner.rank and "disturbance1" in run.csv()
    assert (run.folder / "figures/penalties.png").exists()
    assert any(b"Curve by number of the penalty" in x.read_bytes() for x in run.folder.rglob("events.*"))
    for keys in (
        [f"model={run.folder}/model.yaml"],
        [*model[:4], model[6], model[8], f"prior={run.folder}/prior.yaml"],
    ):
        assert score(command(*keys, *LOG), "log_likelihood") == pytest.approx(corner.log_likelihood.item())


@pytest.mark.parametrize(
    "keys",
    [
        ("model=first_order", "algorithm=fit", "algorithm.intervals=false", *LOG),
        (
            "model=structural",
            "model.season=null",
            "model.period=null",
            "algorithm=fit",
            f"data.path={NILE}",
            "data.y=volume",
        ),
    ],
)
def test_a_fitted_model_is_saved_whole(command, log, keys):
    run = command(*keys)
    again = command(f"model={run.folder}/model.yaml", *(key for key in keys if key.startswith("data.")))
    assert score(again, "log_likelihood") == pytest.approx(score(run, "log_likelihood"))


def test_a_changing_variance_is_named_and_then_followed(command, tmp_path):
    model = te.LinearModel(A=1, C=1, Q=0.1, R=1)
    y = te.simulate(model.replace(P0=0, R=te.PerStep([1] * 600 + [9] * 600)), 1200, seed=0).y
    np.savetxt(tmp_path / "y.csv", y, header="y", comments="")
    keys = "model=local_level", "model.Q=0.1", "model.R=1", "data.path=y.csv"
    assert "algorithm=adaptive_filter" in command(*keys).out
    run = command(*keys, "algorithm=adaptive_filter")
    np.testing.assert_allclose(run.csv()["R11"], te.adaptive_filter(model, y).R.flatten(), rtol=1e-6)
    assert "consistent" in run.out


def test_the_heater_lab(command, public_data):
    path = public_data / "tclab/tclab_kuntz_rawlings_2022.mat"
    model = [
        f"model.file={path}",
        *(f"model.{x}=est.{x}" for x in "ABCD"),
        *(f"model.{x}=1" for x in ("Q", "R", "Qd")),
    ]
    options = "algorithm=als_sdp", "algorithm.structure=full", "algorithm.trace_penalty=auto"
    data = f"data.path={path}", "data.y=data.ydat", "data.u=data.udat"
    run = command("model=custom", *model, "model.P0=10", *options, *data)
    assert score(run, "rank") == 2 and score(run, "log_likelihood") > 5840
    assert np.max(run.result["series"][0]["steady_state"]["pole_sizes"]) < 0.999
