"""Each recipe runs, prints what its page shows, and finds the truth."""

import re
import runpy
import shutil
import subprocess
from pathlib import Path

import matplotlib
import numpy as np
import pytest
import torch
from matplotlib import pyplot

import torchest as te

ROOT = Path(__file__).parents[2]
NUMBER = re.compile(r"-?\d+\.?\d*(?:e[-+]?\d+)?")
follow = runpy.run_path(str(ROOT / "experiments/recipes.py"))["follow"]


def words_and_numbers(page):
    shown = re.sub(r"\d+ iterations", "", "".join(re.findall(r"```text\n(.*?)```", page, re.DOTALL)))
    return NUMBER.sub("#", shown).split(), list(map(float, NUMBER.findall(shown)))


def gps_track(tuned, error, wild, **_):
    assert abs(tuned.R_scale - 9) < 3 * tuned.R_stderr[0, 0]
    assert error < 2
    assert list(np.flatnonzero(wild)) == [25, 70, 150]


def imu(live, after, errors, **_):
    assert abs(after.mean[-1, 2] - 0.2) < 3 * after.std[-1, 2] < 0.01
    assert (np.abs(errors["smoother"]) < 3 * after.std[:, 0].numpy()).all()
    assert live.std[:, 2].isfinite().nonzero()[0] == 100


def gyroscope(found, truth, allan, gyroscope, rate, result, **_):
    assert ((found["low"] < truth) & (truth < found["high"])).all()
    assert ((allan.low < allan.model) & (allan.model < allan.high)).all()
    guesses = {"N2": [1e-14, 1e4, 1e-10], "B2": [1e-14, 1e-12, 1e-10], "K2": [1e-14, 1e-12, 1e3]}
    others = te.fit(gyroscope, rate, start=guesses)
    np.testing.assert_allclose(others.log_likelihood, result.log_likelihood, atol=1e-3)


def trend_and_season(inside, smoothed, co2, **_):
    assert inside.sum() >= 21
    yearly = (co2["1969"].mean() - co2["1959"].mean()) / 10
    assert 12 * smoothed.state.mean[-1, 1].item() == pytest.approx(yearly, 0.1)


def sensor_fault(faults, **_):
    assert [(x.step, x.kind, x.index) for x in faults.events] == [(80, "spike", 0), (180, "offset", 1)]
    assert all(abs(x.size - size) < 3 * x.stderr for x, size in zip(faults.events, (-2, 0.6), strict=True))


def training(network, true_std, grid, errors, **_):
    torch.testing.assert_close(network(grid).exp().sqrt(), true_std(grid), rtol=0.15, atol=0)
    assert errors[1] < 0.7 * errors[0]


def firmware(tuned, header, **_):
    assert tuned.R.sqrt().item() == pytest.approx(0.5, 0.1)
    if shutil.which("gcc"):
        page = (ROOT / "docs/recipes/firmware.md").read_text("utf-8")
        source = re.search(r"```c\n(.*?)```", page, re.DOTALL)[1]
        source += "int main(void) { float x; return start() || tick(121, 0, &x) || fabsf(x - 121) > 0.01f; }"
        build = ["gcc", "-std=c99", "-Wall", "-Werror", f"-I{header.parent}", "-xc", "-", "-lm"]
        subprocess.run(build, input=source, text=True, check=True)
        subprocess.run(["./a.out"], check=True)


@pytest.mark.parametrize("page", sorted(ROOT.glob("docs/recipes/*.md")), ids=lambda page: page.stem)
def test_a_recipe_does_what_it_says(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    matplotlib.use("agg")
    text = page.read_text("utf-8")
    with torch.random.fork_rng([]):
        today, variables = follow(text)
    assert any(axes.lines for axes in pyplot.gcf().axes)
    pyplot.close("all")
    (words, numbers), (shown_words, shown_numbers) = map(words_and_numbers, (today, text))
    assert words == shown_words
    assert numbers == pytest.approx(shown_numbers, rel=0.1)
    globals()[page.stem.replace("-", "_")](**variables)
    links = re.findall(r"\]\(([\w./-]+)\)", text)
    assert f"../images/{page.stem}.png" in links
    assert [link for link in links if not (page.parent / link).exists()] == []
