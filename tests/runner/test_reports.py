import json
import os
import shutil
import socket
import subprocess
import sys
import time
import urllib.request
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
import pytest
from matplotlib.image import imread
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugin_util import markdown_to_safe_html

from torchest.runner.folder import atomically
from torchest.runner.montecarlo.statistics import Statistic
from torchest.runner.report.figures.covariances import histograms
from torchest.runner.report.tables.digits import percent, with_error

BROWSER = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)


def events(folder):
    return EventAccumulator(str(folder), {"scalars": 0}).Reload()


def figures(run):
    paths = list((run.folder / "figures").iterdir())
    assert all(imread(path)[..., :3].std() > 0.05 for path in paths)
    return {path.stem for path in paths}


def test_schemes_overlay_with_the_truth(command):
    run = command("experiment=multichannel", "runs=20", "steps=30", draw=True)
    assert figures(run) == {"state", "state_rmse", "consistency"}
    board = run.folder / "tensorboard"
    images = sorted(events(board).Tags()["images"])
    assert images[0] == "1 Summary/1 RMSE"
    assert images[-3:] == ["6 Figures/1 state", "6 Figures/2 state_rmse", "6 Figures/3 consistency"]
    one, three, truth = (events(board / name) for name in ("one_sensor", "three_sensors", "(truth)"))
    assert one.Tags()["scalars"] == three.Tags()["scalars"]
    paths = [[point.value for point in own.Scalars("3 Estimates by step/position")] for own in (three, truth)]
    error = np.sqrt(np.mean(np.subtract(*paths) ** 2))
    assert error == pytest.approx(run.csv("runs")["three_sensors.state.position.rmse"][0], rel=1e-4)
    rmse = run.statistic("one_sensor", "state", "position", "rmse")[0]
    by_step = [point.value for point in one.Scalars("4 RMSE by step/position")]
    assert np.sqrt(np.mean(np.square(by_step))) == pytest.approx(rmse, rel=1e-6)
    assert one.Scalars("7 Statistics by number of runs/RMSE of position")[-1].value == pytest.approx(rmse)


def test_a_nees_that_spans_decades_is_logarithmic(command, monkeypatch):
    monkeypatch.setattr("torchest.runner.report.figures.save_figures", lambda *_: [])
    run = command("model=local_level", "prior.Q=1e-4", "prior.R=1e-4", "runs=30", "steps=20", draw=True)
    tag = "5 Consistency by step/log10 of NEES, state, 0 is right"
    logarithms = [point.value for point in events(run.folder / "tensorboard/kalman_filter").Scalars(tag)]
    nees = run.statistic("kalman_filter", "score", "nees_state", "mean")[0]
    assert np.mean(10 ** np.array(logarithms)) == pytest.approx(nees, rel=1e-5)


def test_the_truth_spans_the_longest_iteration(command, monkeypatch):
    drawn = []
    monkeypatch.setattr(
        "torchest.runner.report.figures.save_figures", lambda _, report: drawn.append(report) or []
    )
    schemes = [f"schemes.s{n}.algorithm.max_iterations={n}" for n in (4, 2)]
    schemes += ["schemes.s4.label=four", "schemes.s2.label=two"]
    run = command("algorithm=ials", "prior=bad", "runs=5", "steps=300", *schemes, draw=True)
    board, tag = run.folder / "tensorboard", "2 Convergence by iteration/Q11"
    ends = [events(board / name).Scalars(tag)[-1].step for name in ("s4", "s2", "(truth)")]
    assert ends == [4, 2, 4]
    ranges = np.reshape([panel.get_xlim() for panel in histograms(drawn[0].results).axes], (2, 4, 2))
    assert (ranges[0] == ranges[1]).all()


def test_column_names_stay_text(command):
    name = "=1+1 $\\frac$ <b>[red] ![x](y) \u6e29\u5ea6"
    values = np.random.default_rng(0).normal(size=6000).cumsum() + np.random.default_rng(1).normal(size=6000)
    days = np.datetime64("2001-01-01") + np.arange(6000)
    rows = "".join(f"{day},{value}\n" for day, value in zip(days, values, strict=True))
    Path("y.csv").write_text(f"day,{name}\n{rows}", encoding="utf-8")
    run = command(
        "model=local_level", "algorithm=estimate_noise", "data.path=y.csv", "data.time=day", draw=True
    )
    assert name in run.out
    assert f"'{name}_fit" in run.csv()
    assert figures(run) == {"fit", "residuals", "state", "convergence", "innovations"}
    (event,) = events(run.folder / "tensorboard").Tensors("Results/text_summary")
    html = markdown_to_safe_html(event.tensor_proto.string_val[0].decode())
    assert "&lt;b&gt;[red] ![x](y)" in html
    assert "<img" not in html


def test_a_write_that_fails_leaves_the_old_file(tmp_path):
    (tmp_path / "result").write_text("old")
    with pytest.raises(OSError, match="full"), atomically(tmp_path / "result") as temporary:
        temporary.write_text("half")
        raise OSError("full")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_digits_follow_the_error():
    assert with_error(Statistic(0.05912, 0.003)) == "0.0591 ± 0.0030"
    assert with_error(Statistic(1.02e-22, 1.1e-23)) == "(1.02 ± 0.11)e-22"
    assert with_error(Statistic(np.nan)) == "-"
    assert percent(Statistic(0.9512, 0.0004)) == "95.12 ± 0.04%"


@contextmanager
def tensorboard(folder):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    options = [f"--logdir={folder}", "--host=127.0.0.1", f"--port={port}", "--load_fast=false"]
    server = subprocess.Popen([sys.executable, "-m", "tensorboard.main", *options], stderr=subprocess.DEVNULL)
    try:
        yield f"http://127.0.0.1:{port}"
    finally:
        server.kill()
        server.wait()


def wait_for(url, ready):
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    for _ in range(1200):
        with suppress(OSError), opener.open(url) as response:
            if ready(found := json.load(response)):
                return found
        time.sleep(0.1)
    pytest.fail(f"{url} never gave what was expected")


@pytest.mark.skipif(BROWSER is None, reason="needs chromium or Chrome on the PATH")
def test_tensorboard_in_a_browser(command, tmp_path):
    run = command("experiment=ials_table", "runs=5", "algorithm.max_iterations=3", draw=True)
    assert figures(run) == {"covariances", "covariances_rmse", "convergence", "innovations"}
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking"
    flags += " --disable-component-update --disable-sync --window-size=1600,2000 --virtual-time-budget=20000"
    flags += " --no-sandbox" if hasattr(os, "geteuid") and os.geteuid() == 0 else ""
    with tensorboard(run.folder / "tensorboard") as url:
        wait_for(f"{url}/data/plugin/scalars/tags", lambda runs: len(runs) == 5 and all(runs.values()))
        columns = wait_for(f"{url}/data/plugin/hparams/experiment?request=%7B%7D", lambda found: found)
        browse = [BROWSER, *flags.split(), f"--user-data-dir={tmp_path / 'profile'}", "--dump-dom", url]
        page = subprocess.run(browse, capture_output=True, encoding="utf-8", timeout=300, check=True).stdout
    assert {"algorithm", "prior.Q"} <= {info["name"] for info in columns["hparamInfos"] if info["differs"]}
    assert columns["metricInfos"][0]["displayName"] == "RMSE of Q11"
    for text in ("als_true_prior", "(truth)", "Convergence by iteration", "Statistics by number of runs"):
        assert text in page
    assert page.index("1 Summary") < page.index("2 Convergence") < page.index("9 Solver")
    assert page.count("<image-card ") >= 7
    assert page.count("<scalar-card ") == 4
