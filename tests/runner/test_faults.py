import numpy as np
import pandas as pd
import pytest
from scipy import stats

import torchest as te


@pytest.fixture
def log(tmp_path):
    level = te.simulate(te.LinearModel(A=1, C=1, Q=0.01, R=1), 300).y[:, 0].numpy().copy()
    level[[40, 41, 200]] += 15
    times = pd.date_range("2024-01-01", periods=300, freq="h")
    pd.DataFrame({"time": times, "=level": level}).to_csv(tmp_path / "log.csv", index=False)
    level[120:] -= 6
    pd.DataFrame({"time": times, "=level": level}).to_csv(tmp_path / "jump.csv", index=False)
    return "model=local_level", "model.Q=0.01", "data.time=time"


@pytest.mark.parametrize("algorithm", ["kalman_filter", "smooth", "estimate_noise"])
def test_outliers_are_pointed_out_and_then_marked(algorithm, command, log):
    arguments = (*log, "data.path=log.csv", f"algorithm={algorithm}")
    assert "algorithm.robust=true" in command(*arguments).out
    run = command(*arguments, "algorithm.robust=true")
    assert np.flatnonzero(run.csv()["'=level_outlier"]).tolist() == [40, 41, 200]
    assert "consistent" in run.out
    assert "algorithm.robust=true" not in run.out


def test_events_are_written_with_their_times(command, log):
    run = command(*log, "data.path=jump.csv", "algorithm=detect_faults", "algorithm.tune=true", draw=True)
    events = run.csv("events")
    assert list(zip(events["sample"], events["kind"], strict=True)) == [
        *((40, "spike"), (41, "spike"), (120, "jump"), (200, "spike"))
    ]
    assert (events["time"][2], events["name"][0]) == ("2024-01-06 00:00:00", "'=level")
    assert abs(events["size"][2] + 6) < 3 * events["stderr"][2]
    assert run.csv()["level"].diff()[120] == pytest.approx(events["size"][2], rel=0.02)
    assert run.result["series"][0]["events"][2]["alternatives"] == [["offset", 0]]


def test_the_well_log(command, public_data):
    path = public_data / "well_log" / "well_log.txt"
    noise = "model.Q=6e4", "model.R=5.6e6"
    events = command("model=local_level", *noise, "algorithm=detect_faults", f"data.path={path}").csv(
        "events"
    )
    jumps, spikes = (events["sample"][events["kind"] == kind].to_numpy() for kind in ("jump", "spike"))
    annotated = np.array([1074, 1530, 1686, 1866, 2058, 2412, 2478, 2532, 2592])
    assert np.abs(jumps - annotated[:, None]).min(1).max() <= 15
    assert {355, 1214, 1428, 2775} <= set(spikes)


def test_contaminated_noise_has_the_stated_distribution(command):
    """With Q = 0 and a known start, the innovation is the noise itself."""
    still = "model=local_level", "model.Q=0", "model.P0=0", "model.R=4", "runs=200", "steps=200"

    def nis(*noise):
        return command(*still, *noise).statistic("kalman_filter", "score", "nis", "mean")

    for noise, expected in [
        (["noise=outliers"], 2),
        (["noise=heavy_tails", "noise.degrees_of_freedom=6"], 1),
    ]:
        value, stderr = nis(*noise)
        assert abs(value - expected) < 4 * stderr
    gated = command(*still, "noise=heavy_tails", "algorithm.robust=true")
    count, stderr = gated.statistic("kalman_filter", "score", "outliers", "mean")
    assert abs(count - 200 * 2 * stats.t.sf(4 * 3**0.5, 3)) < 4 * stderr


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        ("{step:5,kind:drift,size:1}", "spike, offset or jump"),
        ("{step:5,kind:jump,index:7,size:1}", "index below"),
    ],
)
def test_a_fault_that_cannot_be(fault, cause, mistake):
    assert cause in mistake("algorithm=detect_faults", f"noise.faults=[{fault}]")
