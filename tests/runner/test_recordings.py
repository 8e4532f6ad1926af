from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml
from statsmodels.tsa.statespace.structural import UnobservedComponents

import torchest as te
from tests.runner.conftest import NILE
from torchest.runner.config.catalog import Catalog

ON_NILE = (f"data.path={NILE}", "data.y=[volume]", "data.time=year")
LEVEL = ("model=local_level", "prior.Q=1469.1", "prior.R=15099")
MODELS = {
    "descriptor_filter": ("model=custom", "model.E=1", "model.A=1", "model.C=1", *LEVEL[1:], "model.P0=1e9"),
    "unscented_kalman_filter": ("model=jumping_level", "model.R=15099", "algorithm.bias_variance=1469.1"),
    "extended_kalman_filter": ("model=jumping_level", "model.R=15099", "algorithm.bias_variance=1469.1"),
    "identify": (),
    "fit": ("model=local_level", "model.Q=q", "model.R=r", "algorithm.start={q:1,r:1}"),
    "separate_bias_filter": ("model=jumping_level", "model.R=15099"),
}
# The column to check, its year, and the value that it must have there.
EXPECTED = {
    "kalman_filter": ("level", 1970, 798.3703, 1e-4),
    "forecast": ("level", 1980, 798.3703, 1e-4),
    "descriptor_filter": ("x", 1970, 798.3703, 1e-4),
    "extended_kalman_filter": ("level", 1970, 798.3703, 1e-4),
    "unscented_kalman_filter": ("level", 1970, 798.3703, 1e-4),
    "sample_states": ("level", 1871, 1111.6683, 1e-4),
    "separate_bias_filter": ("level", 1970, 850, 120),
    "imm_filter": ("level", 1970, 798.3703, 1e-4),
    "particle_filter": ("level", 1970, 798.3703, 10),
    "adaptive_filter": ("level", 1970, 798, 30),
    "identify": ("volume_prediction", 1970, 820, 30),
    "detect_faults": ("level", 1871, 1111.6683, 1e-4),
    "smooth_noise": ("level_change", 1898, -48.6551, 1e-4),
    "smooth_noise_at": ("level_change_at_27", 1970, -48.6551, 1e-4),
    **dict.fromkeys(["smooth", "smooth_two_filter", "add_channel"], ("level", 1871, 1111.6683, 1e-4)),
    **dict.fromkeys(
        ["als", "als_sdp", "ials", "estimate_noise", "maximum_likelihood", "fit"], ("level", 1871, 1111, 6)
    ),
}


@pytest.mark.parametrize("algorithm", Catalog().names("algorithm"))
def test_every_algorithm_runs_on_a_file(command, algorithm):
    options = {
        "smooth_noise_at": ["algorithm.step=27"],
        "imm_filter": ["model.P0=1e7", "algorithm.modes=[{name:a},{name:b}]"],
        "particle_filter": ["model.x0=1100", "model.P0=1e4"],
    }.get(algorithm, [])
    run = command(*MODELS.get(algorithm, LEVEL), f"algorithm={algorithm}", *options, *ON_NILE)
    column, year, value, within = EXPECTED[algorithm]
    row = run.csv().set_index("year").loc[year]
    assert row[column] == pytest.approx(value, abs=within)
    assert 0 < row[f"{column}_std"] < 200
    assert "Read 100 rows" in run.out


def test_gaps_and_bands_match_statsmodels(command):
    table = pd.read_csv(NILE, comment="#")
    table.drop(range(40, 50)).to_csv("log (2).csv", sep=";", index=False)
    found = command(
        *LEVEL, "algorithm=smooth", "data.path=log (2).csv", "data.time=year", "data.delimiter=;"
    ).csv()
    y = table["volume"].mask(table.index.isin(range(40, 50)))
    expected = UnobservedComponents(y, "llevel", use_exact_diffuse=True).smooth([15099, 1469.1])
    np.testing.assert_allclose(found["level"], expected.smoothed_state[0], rtol=1e-8)
    np.testing.assert_allclose(found["level_std"] ** 2, expected.smoothed_state_cov[0, 0], rtol=1e-6)
    np.testing.assert_array_equal(found["volume_measured"], y)


def test_the_written_prior_gives_the_tuned_states(command):
    tuned = command("model=local_level", "prior.P0=1e4", "prior.x0=900", "algorithm=ials", *ON_NILE)
    assert f"prior={tuned.folder.name}/prior.yaml" in tuned.out
    again = command("model=local_level", "algorithm=smooth", f"prior={tuned.folder}/prior.yaml", *ON_NILE)
    pd.testing.assert_frame_equal(again.csv(), tuned.csv(), rtol=1e-12)
    assert "bands too narrow" in tuned.out
    assert "consistent" in again.out


def test_a_negative_variance_gives_no_states_and_no_prior(command):
    Path("y.csv").write_text("y\n" + "1\n-1\n" * 30)
    run = command("model=local_level", "algorithm=als", "algorithm.lags=2", "data.path=y.csv")
    assert "negative: not a variance" in run.out
    assert "gives no states and no prior" in run.out
    assert not {"prior.yaml", "estimates.csv"} & {path.name for path in run.folder.iterdir()}


def test_a_batch_of_unequal_records_equals_each_alone(command):
    table = pd.read_csv(NILE, comment="#")
    table[:60].to_csv("a.csv", index=False)
    table.to_csv("b.csv", index=False)
    for algorithm in ("forecast", "maximum_likelihood"):
        settings = (*LEVEL, f"algorithm={algorithm}", "data.time=year")
        both = command(*settings, "data.path=*.csv")
        found = both.csv()
        first = found[found["file"] == found["file"][0]].drop(columns="file")
        alone = command(*settings, "data.path=a.csv").csv()
        pd.testing.assert_frame_equal(first, alone, rtol=1e-3)
        assert both.csv("runs")["file"].tolist() == list(found["file"].unique())
    pooled = command(*settings, "data.path=*.csv", "algorithm.pool=true")
    assert yaml.safe_load((pooled.folder / "prior.yaml").read_text())["Q"] == [[pooled.csv("runs")["Q11"][1]]]


def test_uneven_times_discretise_a_continuous_model(command):
    times = np.array([0, 0.1, 0.35, 2, 2.01, 5, 5.7])
    y = np.sin(times)
    pd.DataFrame({"t": times, "east": y, "north": 2 * y}).to_csv("track.csv", index=False)
    found = command("model=constant_velocity", "algorithm=smooth", "data.path=track.csv", "data.time=t").csv()
    A = te.PerStep([[[1, dt], [0, 1]] for dt in np.diff(times)])
    Q = te.PerStep([[[dt**3 / 3, dt**2 / 2], [dt**2 / 2, dt]] for dt in np.diff(times)])
    expected = te.smooth(te.LinearModel(A=A, C=[[1, 0]], Q=Q, R=1), y).state.mean
    np.testing.assert_allclose(found[["position_east", "velocity_east"]], expected, atol=1e-9)
    np.testing.assert_allclose(found[["position_north", "velocity_north"]], 2 * expected, atol=1e-9)


@pytest.mark.parametrize(
    ("times", "following"),
    [
        (["2023-11-01", "2023-12-01", "2024-01-01"], ["2024-02-01", "2024-03-01"]),
        (["2023-10-31", "2023-11-30", "2023-12-31"], ["2024-01-31", "2024-02-29"]),
        (["2024-02-26", "2024-02-27", "2024-02-28"], ["2024-02-29", "2024-03-01"]),
        ([0.1, 0.2, 0.3], [0.4, 0.5]),
    ],
)
def test_a_forecast_continues_the_time_column(command, times, following):
    pd.DataFrame({"t": times, "y": [1, 2, 3]}).to_csv("y.csv", index=False)
    run = command(
        "model=local_level", "algorithm=forecast", "algorithm.steps=2", "data.path=y.csv", "data.time=t"
    )
    assert run.csv()["t"].tolist() == times + following


def test_the_heater_lab(command, public_data):
    file = public_data / "tclab" / "tclab_kuntz_rawlings_2022.mat"
    model = [f"model.file={file}", "model.S=est.QR", "model.P0=1", *(f"model.{M}=est.{M}" for M in "ABCDQR")]
    data = (f"data.path={file}", "data.y=data.ydat", "data.u=data.udat")
    run = command("model=custom", "algorithm=smooth", *model, *data)
    assert run.csv("runs")["log_likelihood"][0] == pytest.approx(2203.3940, abs=1e-4)


def test_the_well_log(command, public_data):
    file = public_data / "well_log" / "well_log.txt"
    settings = (
        "model=jumping_level",
        "model.R=5e6",
        "algorithm=separate_bias_filter",
        "algorithm.weakening=6",
    )
    found = command(*settings, f"data.path={file}").csv()
    for start, stop in [(1074, 1200), (1530, 1686), (1686, 1866), (1866, 2058), (2058, 2412)]:
        settled = found[start + 40 : stop - 10].median()
        assert settled["level"] == pytest.approx(settled["column 1_measured"], abs=1500)


def test_the_two_temperature_sources(command, public_data):
    file = public_data / "global_temp" / "monthly.csv"
    data = (f"data.path={file}", "data.time=Year", "data.channel=Source", "data.y=Mean")
    offset = ("model.A=1", "model.C=[[1,0],[1,1]]", "model.Q=[0.006,0]", "model.R=0.005")
    found = command(
        "model=custom", "algorithm=smooth", *offset, "model.state_names=[level,offset]", *data
    ).csv()
    assert found["offset"].iloc[-1] == pytest.approx(0.0836, abs=0.001)
    assert command("model=local_level", "algorithm=add_channel", *data).result["system"]["sensors"] == 2
