"""What the command adds to the reading: warnings, the grid, degrees and the plot."""

from pathlib import Path

import numpy as np

from tests.io.helpers import timed


def test_track_is_written_back_in_degrees_and_drawn(command, monkeypatch):
    for name in ("trajectories.estimates", "trajectories.residuals", "accuracy.autocorrelations"):
        monkeypatch.setattr(f"torchest.runner.report.figures.{name}", lambda *_: None)
    monkeypatch.setattr("torchest.runner.report.tensorboard.write_events", lambda *_: None)
    truth = [60, 10] + np.arange(80)[:, None] * [4 / 111_412, 3 / 55_800]
    fixes = truth + np.random.default_rng(0).normal(size=truth.shape) * [2 / 111_412, 2 / 55_800]
    np.savetxt("track.txt", fixes, header="lat lon")
    keys = ("data.path=track.txt", "data.geodetic=[lat,lon]", "prior.Q=1e-6", "prior.R=4")
    run = command("model=constant_velocity", "algorithm=smooth", *keys, draw=True)
    np.testing.assert_allclose(run.csv()[["latitude", "longitude"]], truth, rtol=0, atol=2e-5)
    assert (run.folder / "figures/track.png").exists()


def test_jitter_is_overlooked_for_estimate_noise_and_gap_codes_are_warned_of(command):
    rng = np.random.default_rng(0)
    values = np.where(
        np.arange(200) == 50, -9999, rng.normal(size=200).cumsum().cumsum() + rng.normal(size=200)
    )
    rows = timed(f"{k - 0.001 * (k % 7 == 3):.4f};{value}" for k, value in enumerate(values))
    Path("log.csv").write_text(rows.replace("t;y", "t;x;k"))
    keys = ("model=constant_velocity", "data.path=log.csv", "data.time=t", "data.y=x")
    tuned = command(*keys, "algorithm=estimate_noise", "data.missing={x: -9999}")
    assert "taken as on it" in tuned.out
    assert tuned.result["failed"] == 0
    filtered = command(*keys, "data.rows=[2,60]")
    assert "Times are used as they are" in filtered.out
    assert "Warning: 'x' is -9999" in filtered.out
