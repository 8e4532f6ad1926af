import os
import socket
import subprocess
import sys
import time
from pathlib import Path
from unittest.mock import Mock

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchest as te
from experiments.bench.stand_in import DEVICE, stand_in
from tests.runner.conftest import TORCHEST, Run
from torchest.engine.setting import watched
from torchest.runner.hardware import Hardware, choose_hardware
from torchest.runner.montecarlo import statistics
from torchest.runner.montecarlo.chunks import ChunkSize
from torchest.runner.montecarlo.consistency import normalized_square
from torchest.runner.montecarlo.study import Study

STUDY = ("model=local_level", "algorithm=ials", "prior.Q=10", "runs=12", "steps=300")


def leaves(value, path=()):
    if not isinstance(value, dict):
        return {path: value}
    return {key: leaf for name, item in value.items() for key, leaf in leaves(item, (*path, name)).items()}


def assert_same(run, other):
    for found, expected in zip(*(each.summary["results"].values() for each in (run, other)), strict=True):
        assert leaves(found["statistics"]) == pytest.approx(
            leaves(expected["statistics"]), rel=1e-7, abs=1e-12
        )
    pd.testing.assert_frame_equal(run.csv("runs"), other.csv("runs"), rtol=1e-7)


@pytest.mark.parametrize(
    "study",
    [STUDY, ("experiment=deconvolution", "noise.missing=0.1", "runs=12", "steps=50")],
    ids=["ials", "gaps"],
)
def test_the_chunk_size_changes_nothing(command, study):
    assert_same(command(*study, "chunk=5"), command(*study))


@pytest.mark.parametrize(
    "error",
    [
        torch.OutOfMemoryError("CUDA out of memory"),
        RuntimeError("DefaultCPUAllocator: can't allocate memory"),
    ],
)
def test_a_study_that_runs_out_of_memory_finishes_with_the_same_statistics(command, monkeypatch, error):
    study = ("experiment=tracking", "runs=11", "steps=30")
    expected, smooth, tried = command(*study), te.smooth, []

    def small_device(model, y, *arguments, **options):
        tried.append(len(y))
        if len(y) > 3:
            raise error
        return smooth(model, y, *arguments, **options)

    monkeypatch.setattr(te, "smooth", small_device)
    halved = command(*study)
    assert tried == [11, 5, 2, 2, 2, 2, 2, 1]
    assert "halved 2 time(s)" in halved.out
    assert_same(halved, expected)


def test_a_single_run_that_does_not_fit_is_refused(mistake, monkeypatch):
    monkeypatch.setattr(te, "kalman_filter", Mock(side_effect=MemoryError))
    assert "Lower steps" in mistake("runs=2", "steps=20")


@pytest.mark.skipif(
    not os.access("/proc/self/clear_refs", os.W_OK), reason="needs Linux's record of peak memory"
)
def test_a_first_small_chunk_is_measured(monkeypatch):
    monkeypatch.setattr(Hardware, "memory", lambda _: 2**30)
    size = ChunkSize(Hardware(torch.device("cpu"), torch.float64), 2**17, total=10_000, ranks=1, given=None)
    assert size.runs == 64
    with size.measuring(64):
        np.ones(64 * 2**20, np.uint8)  # eight times the estimate
    assert size.runs == pytest.approx(2**29 / 2**20, rel=0.1)


def test_ranks_and_sweep_jobs_get_their_own_gpus(monkeypatch):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    assert [choose_hardware("auto", "float64", job).device.index for job in range(3)] == [0, 1, 0]
    assert choose_hardware("cuda:1", "float64", job=2).device.index == 1
    monkeypatch.setenv("LOCAL_WORLD_SIZE", "2")
    monkeypatch.setenv("LOCAL_RANK", "1")
    assert choose_hardware("cuda", "float64").device.index == 1
    with pytest.raises(te.InputError, match="would share cuda:1"):
        choose_hardware("cuda:1", "float64")
    monkeypatch.setenv("LOCAL_WORLD_SIZE", "3")
    with pytest.raises(te.InputError, match="its own GPU"):
        choose_hardware("auto", "float64")


def test_a_study_on_an_accelerator_draws_the_same_runs(command, monkeypatch):
    study = ("experiment=deconvolution", "noise.missing=0.1", "runs=3", "steps=12")
    expected = command(*study)
    monkeypatch.setattr("torchest.runner.job.choose_hardware", lambda *_: Hardware(DEVICE, torch.float64))
    with stand_in():
        assert_same(command(*study), expected)


def test_compile_chooses_the_route(command):
    for setting, expected in {"auto": True, "false": False}.items():
        with watched() as taken:
            command("runs=3", "steps=20", f"compile={setting}")
        assert bool({"interpreted", "unrolled"} & set(taken)) == expected


def test_the_seed_changes_the_runs(command):
    first, second = (command("runs=3", "steps=20", f"seed={seed}").csv("runs") for seed in (0, 1))
    assert not set(first["log_likelihood"]) & set(second["log_likelihood"])


def test_an_interrupted_study_resumes_only_with_its_own_config(command, mistake, monkeypatch):
    run_chunk, done = Study.run_chunk, []

    def interrupted_once(study, runs, advance):
        done.append(runs.start)
        if done == [0, 5]:
            raise KeyboardInterrupt
        return run_chunk(study, runs, advance)

    monkeypatch.setattr(Study, "run_chunk", interrupted_once)
    assert "resume=true" in command(*STUDY, "chunk=5", folder="study", code=130).out
    assert "add resume=true" in mistake(*STUDY, folder="study")
    assert "seed was 0, and is now 1" in mistake(*STUDY, "seed=1", "resume=true", folder="study")
    assert "lags was 15" in mistake(*STUDY, "algorithm.lags=9", "resume=true", folder="study")
    resumed = command(*STUDY, "chunk=4", "resume=true", folder="study")
    assert done == [0, 5, 5, 9]
    assert not (resumed.folder / "chunks").exists()
    assert_same(resumed, command(*STUDY))


def test_a_killed_study_resumes_to_the_same_result(command, tmp_path):
    process = subprocess.Popen(
        [*TORCHEST, *STUDY, "chunk=1", "hydra.run.dir=study"], stdout=subprocess.DEVNULL
    )
    while process.poll() is None and not list(tmp_path.glob("study/chunks/0_*.npz")):
        time.sleep(0.01)
    process.kill()
    process.wait()
    assert not (tmp_path / "study" / "summary.json").exists()
    assert_same(command(*STUDY, "resume=true", folder="study"), command(*STUDY))


def test_two_ranks_write_one_result_equal_to_one_process(command, tmp_path):
    loopback = next((name for _, name in socket.if_nameindex() if name in ("lo", "lo0")), None)
    if loopback is None:
        pytest.skip("needs a loopback interface named lo or lo0")
    with socket.create_server(("127.0.0.1", 0)) as server:
        port = server.getsockname()[1]
    torchrun = [
        sys.executable,
        "-m",
        "torch.distributed.run",
        "--nproc-per-node=2",
        "--master-addr=127.0.0.1",
    ]
    finished = subprocess.run(
        [*torchrun, f"--master-port={port}", "-m", "torchest", *STUDY, "chunk=5", "device=cpu"],
        env=os.environ | {"GLOO_SOCKET_IFNAME": loopback},
        capture_output=True,
        text=True,
        timeout=600,
    )
    assert finished.returncode == 0, finished.stderr
    assert finished.stdout.count("over 2 ranks") == 1
    (folder,) = (tmp_path / "outputs").iterdir()
    assert_same(Run(folder), command(*STUDY))


@pytest.mark.parametrize("launcher", ["joblib", "submitit_local"])
def test_a_sweep_with_a_users_config(command, launcher):
    """The first job's mistake comes back from its worker before that loads torch."""
    pytest.importorskip(f"hydra_plugins.hydra_{launcher.removesuffix('_local')}_launcher")
    Path("plant.yml").write_text("A: .5\nC: 1\nQ: 1\nR: 1\n", encoding="utf-8-sig")
    settings = ("model=plant.yml", "runs=3", "steps=20", "prior.Q=2")
    sweep = command("--multirun", f"hydra/launcher={launcher}", *settings, "seed=-1,1", code=2)
    assert "job 0: seed" in sweep.err
    assert "HParams" in sweep.out
    assert_same(Run(sweep.folder / "1"), command(*settings, "seed=1"))


def test_one_jobs_mistake_does_not_end_a_sweep(command, mistake):
    sweep = command("--multirun", "runs=3", "steps=20", "prior.Q=-1,2", code=2, folder="sweep")
    assert "job 0: prior.Q" in sweep.err
    assert Run(sweep.folder / "1").result["runs"] == 3
    assert "earlier sweep" in mistake("--multirun", "seed=1,2", folder="sweep")


def test_runs_that_diverge_are_counted_and_left_out(command):
    """From a start below -0.6 this plant runs off to infinity."""
    run = command("model=zhou_wang", "algorithm=separate_bias_filter", "model.P0=1", "runs=12", "steps=200")
    runs = run.csv("runs")
    failed = runs["failed"] == 1
    assert 0 < run.result["failed"] == failed.sum() < 12
    assert f"{failed.sum()} of 12 runs failed, and are left out" in run.out
    assert runs["bias.b.rmse"].isna().equals(failed)
    expected = np.sqrt((runs["bias.b.rmse"][~failed] ** 2).mean())
    assert run.statistic("separate_bias_filter", "bias", "b", "rmse")[0] == pytest.approx(expected)


def test_a_study_in_which_every_run_fails_exits_with_1(command):
    lost = ("model=zhou_wang", "algorithm=extended_kalman_filter", "model.x0=-5", "runs=2", "steps=100")
    assert command(*lost, code=1, draw=True).result["failed"] == 2


def test_float32_gives_the_float64_statistics(command):
    single, double = (command("runs=5", "steps=50", f"dtype={dtype}") for dtype in ("float32", "float64"))
    pd.testing.assert_frame_equal(single.csv("runs"), double.csv("runs"), rtol=1e-4)
    assert not single.csv("runs").equals(double.csv("runs"))


@pytest.mark.parametrize("name", ["mean", "root_mean_square", "deviation", "median"])
def test_a_standard_error_is_the_spread_of_its_statistic(name):
    studies = np.random.default_rng(0).exponential(size=(500, 1000))
    values, errors = np.transpose([getattr(statistics, name)(study) for study in studies])
    assert errors.mean() == pytest.approx(values.std(), rel=4 / np.sqrt(2 * 500))


@given(st.integers(1, 4), st.integers(1, 4), st.integers(0, 100))
def test_the_normalised_error_uses_the_pseudo_inverse_in_any_units(size, rank, seed):
    random = np.random.default_rng(seed)
    factor, units = random.normal(size=(size, rank)), 10.0 ** random.integers(-9, 9, size)
    error, cov = factor @ random.normal(size=rank), factor @ factor.T
    scaled = torch.tensor(error * units)[None, None], torch.tensor(cov * np.outer(units, units))[None, None]
    total, freedom = normalized_square(*scaled)
    assert freedom.item() == min(size, rank)
    assert total.item() == pytest.approx(error @ np.linalg.pinv(cov, 1e-12) @ error, rel=1e-6)
