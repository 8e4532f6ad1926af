"""`export=c` writes the filter that the run has tuned."""

import shutil

import numpy as np
import pandas as pd
import pytest
import yaml

import torchest as te
from tests.filters.export.built import Built
from tests.referee import assert_close
from tests.runner.conftest import NILE

pytestmark = pytest.mark.skipif(not shutil.which("gcc") or not shutil.which("g++"), reason="no C compiler")


def prior_of(run, name="prior.yaml"):
    return yaml.safe_load((run.folder / name).read_text())


def test_the_header_has_the_estimated_noise(command):
    run = command(f"data.path={NILE}", "model=local_level", "algorithm=estimate_noise", "export=c")
    assert "filter.h" in run.out
    prior, y = prior_of(run), pd.read_csv(NILE, comment="#").to_numpy()[:, -1:].astype(float)
    code = Built(run.folder / "filter.h")
    expected = te.kalman_filter(te.LinearModel(A=1, C=1, Q=prior["Q"], R=prior["R"]), y).filtered
    assert_close(code.filter(y).x, expected.mean)
    assert code.check() == 0


def test_a_fit_to_two_series_with_uneven_times_sigmas_and_odd_names(command, tmp_path):
    rng = np.random.default_rng(0)
    t, sigma = np.cumsum(rng.uniform(0.5, 1.5, (2, 80)), 1), rng.uniform(0.1, 0.3, (2, 80))
    y = te.simulate(te.ContinuousModel(A=-0.5, C=1, Q=1, R=0.04, dt=np.diff(t)), 80).y[..., 0].numpy()
    columns = {"unit": np.repeat(["a", "b"], 80), "t": t, "h */ m": y, "sd": sigma}
    pd.DataFrame({name: np.ravel(x) for name, x in columns.items()}).to_csv(tmp_path / "log.csv", index=False)
    run = command(
        *("data.path=log.csv", "data.id=unit", "data.time=t", "data.sigma=sd", "algorithm=fit", "export=c"),
        *("model=custom", "model.continuous=true", "model.A=a", "model.parameters.a=-1", "model.C=1"),
        *("model.Q=1", "model.R=1", "dtype=float32"),
    )
    assert "y holds: h * / m" in (run.folder / "filter.h").read_text()
    R, a = sigma[1, :, None, None] ** 2, prior_of(run)["parameters"]["a"]
    model = te.ContinuousModel(A=a, C=1, Q=1, R=te.PerStep(R), dt=np.diff(t[1]), P0=np.inf)
    found = Built(run.folder / "filter.h").filter(y[1], R=R, dt=np.diff(t[1]))
    assert_close(found.x, te.kalman_filter(model, y[1]).filtered.mean, 1e-4)


def test_each_scheme_gets_its_own_filter(command):
    schemes = "{gated: {label: G, algorithm: {robust: true}}, plain: {label: P}}"
    run = command(f"data.path={NILE}", "model=local_level", "model.R=2e4", f"schemes={schemes}", "export=c")
    assert "gated_filter_update" in (text := (run.folder / "gated.filter.h").read_text())
    assert "outliers" in text
    assert "outliers" not in (run.folder / "plain.filter.h").read_text()


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (["export=c"], "there is no data.path"),
        (["export=rust"], "export must be c or null"),
        (
            [
                "export=c",
                f"data.path={NILE}",
                "model=custom",
                *(f"model.{x}=1" for x in "EACQR"),
                "algorithm=descriptor_filter",
            ],
            "export: export_c takes",
        ),
    ],
)
def test_what_cannot_be_exported_is_refused_before_any_work(command, keys, message):
    run = command(*keys, code=2)
    assert message in " ".join(run.err.split())
    assert not (run.folder / "config.yaml").exists()
