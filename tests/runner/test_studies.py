"""Sweeps, faults and runs that went wrong, as their tables, figures and TensorBoard show them."""

import io
import json
import re
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from matplotlib.image import imread
from tensorboard.backend.event_processing.plugin_event_multiplexer import EventMultiplexer
from tensorboard.plugins.hparams import metadata

from tests.runner.combinations import OPTIONS
from tests.runner.test_montecarlo import assert_same
from tests.runner.test_reports import events
from torchest.runner import load
from torchest.runner.montecarlo.study import Study
from torchest.runner.report import tensorboard
from torchest.runner.report.figures import canvas, cards
from torchest.runner.report.figures.sweep import save_sweep
from torchest.runner.report.headlines import Headline, Overview
from torchest.runner.report.tables.digits import Number, rounded
from torchest.runner.report.tables.latex import as_latex
from torchest.runner.report.terminal import ReportTable

SMALL = ("runs=2", "steps=40")
# The columns of log.csv that each model reads.
COLUMNS = {
    "local_level": ("data.y=a",),
    "first_order": ("data.y=a", "data.u=u"),
    "jumping_level": ("data.y=a",),
    "circuit": ("data.y=[a,b]", "data.u=u"),
}


@pytest.fixture
def board(command, monkeypatch):
    """Runs the command with TensorBoard's events, but keeps the first page as tables and panels."""

    def run(*arguments, **options):
        pages = []
        with monkeypatch.context() as patch:
            patch.setattr("torchest.runner.report.figures.save_figures", lambda *_: [])
            patch.setattr("torchest.runner.report.figures.sweep.save_sweep", lambda *_: [])
            patch.setattr(cards, "_cards", lambda *page: pages.append(page) or [])
            return command(*arguments, draw=True, **options), *pages[-1]

    return run


def drawn(panel):
    panel.draw(axes := Figure().subplots())
    return axes


def cells(table):
    return {row[0].text: row[1:] for row in table.rows}


def hparams(folder):
    """The columns as the tab finds them, and each row's settings and metrics."""
    found, rows, experiments = EventMultiplexer().AddRunsFromDirectory(str(folder)).Reload(), [], []
    for run, tags in sorted(found.PluginRunToTagToContent("hparams").items()):
        experiments.append(metadata.parse_experiment_plugin_data(tags[metadata.EXPERIMENT_TAG]))
        start = metadata.parse_session_start_info_plugin_data(tags[metadata.SESSION_START_INFO_TAG])
        row = {key: getattr(value, value.WhichOneof("kind")) for key, value in start.hparams.items()}
        scalars = events(folder / run)
        for metric in experiments[0].metric_infos:
            if metric.name.tag in scalars.Tags()["scalars"]:
                row[metric.display_name] = scalars.Scalars(metric.name.tag)[0].value
        rows.append(row)
    assert all(experiment == experiments[0] for experiment in experiments)
    return experiments[0], pd.DataFrame(rows)


@pytest.mark.parametrize("source", ["simulation", "file"])
def test_every_algorithm_alone_and_in_a_sweep(board, command, source):
    a, b, u = np.random.default_rng(0).normal(size=(3, 60))
    pd.DataFrame({"a": 0.1 * (a + u.cumsum()), "b": b, "u": u}).to_csv("log.csv", index=False)
    for model, columns in COLUMNS.items():
        given = (f"model={model}", *["algorithm.start={r:0.01}"] * (model == "first_order"))
        given += ("data.path=log.csv", *columns) if source == "file" else ("runs=2", "steps=80")
        names = [name for name in OPTIONS["algorithm"] if model_for(name) == model]
        sweep, (first, *_), _ = board("--multirun", *given, f"algorithm={','.join(names)}")
        table = load(sweep.folder).table
        assert table["scheme"].tolist() == names
        assert not table["failed"].any()
        assert len(hparams(sweep.folder)[1]) == len(names)
        assert first.rows
        for row, name in enumerate(names):
            alone = load(command(*given, f"algorithm={name}").folder)
            pd.testing.assert_series_equal(
                alone.table.iloc[0], table.loc[row, alone.table.columns], check_names=False
            )
            assert len(alone.runs) == (1 if source == "file" else 2)


def model_for(algorithm):
    if re.search("extended|unscented|separate_bias|particle|imm", algorithm):
        return "jumping_level"
    return {"fit": "first_order", "descriptor_filter": "circuit"}.get(algorithm, "local_level")


def test_a_sweep_has_the_bound_labels_and_files_for_a_paper(command, monkeypatch):
    figures = []
    monkeypatch.setattr("torchest.runner.report.figures.save_figures", lambda *_: [])
    monkeypatch.setattr(tensorboard, "write_events", lambda *_: None)
    monkeypatch.setattr(tensorboard, "write_sweep", lambda *_: None)
    monkeypatch.setattr(
        "torchest.runner.report.figures.sweep.save",
        lambda *given: figures.append(given[0]) or canvas.save(*given),
    )
    white = ("model=custom", "model.A=0", "model.C=1", "model.Q=0", "model.R=2", "model.P0=0")
    scheme = ("algorithm=maximum_likelihood", "algorithm.structure={Q:fixed}", "schemes.ml.label='R_1 & $x'")
    sweep = command(
        "--multirun", *white, *scheme, "runs=5", "steps=50,800", "report.formats=[pdf,tex]", draw=True
    )
    # The variance of T independent Gaussian samples has the bound R sqrt(2 / T).
    assert re.findall(r"Cramér-Rao bound +([\d.]+)", sweep.out) == ["0.400", "0.100"] * 2
    axes = figures[0].axes[0]
    (bound,) = (line for line in axes.lines if line.get_label() == "Cramér-Rao bound")
    assert bound.get_ydata() == pytest.approx([0.4, 0.1], rel=1e-3)
    assert (axes.get_xscale(), axes.get_yscale()) == ("log", "log")
    assert r"R_1 & \$x" in [text.get_text() for text in figures[0].legends[0].get_texts()]
    assert r"R\_1 \& \$x" in (sweep.folder / "sweep.tex").read_text("utf-8")
    assert r"\pm" in (sweep.folder / "0/tables.tex").read_text("utf-8")
    assert (sweep.folder / "sweep.pdf").read_bytes().startswith(b"%PDF")
    assert "glyph" not in sweep.out.lower()


def test_latex_sets_only_our_numbers_as_mathematics():
    row = [r"[a]--\input{b}^~ 1e-3 ± 5%", Number("(1.02 ± 0.11)e-22"), rounded(3.22e6)]
    assert (
        r"{[}a{]}-{}-\textbackslash{}input\{b\}\textasciicircum{}\textasciitilde{} 1e-3 $\pm$ 5\% & "
        r"$(1.02 \pm 0.11) \times 10^{-22}$ & $3.22 \times 10^{6}$ \\"
    ) in as_latex([ReportTable("Title", ["a", "b", "c"], [row])])


def test_a_format_that_does_not_exist(mistake):
    assert "pdf, svg and tex" in mistake("report.formats=[docx]")
    assert "pdf, svg and tex" in mistake("--multirun", "seed=0,1", "report.formats=docx")


@pytest.mark.parametrize("values", [[0, 1e-3, 10], [-1, 0, 1], [1], ["inf", 1], ["$a", "b"]])
def test_a_sweep_is_drawn_over_any_values(values, tmp_path):
    rows = [{"k": value, "scheme": "s", "x.rmse": 1.0 + i} for i, value in enumerate(values)]
    overview = Overview(rows, [Headline("x.rmse", "RMSE of x", "x", "error")], ["k"])
    (path,) = save_sweep(tmp_path / "sweep.png", overview, [])
    assert imread(path)[..., :3].std() > 0.02


def test_each_fault_is_scored_alone_and_every_alarm_is_written(board, command):
    study = ("model=three_sensors", "algorithm=detect_faults", "runs=12", "steps=120")
    study += ("noise.faults=[{step:30,kind:spike,index:0,size:12},{step:70,kind:offset,index:1,size:-2}]",)
    run, (table, alarms, *_), _ = board(*study)
    found = run.csv("events")
    for name, (step, size) in {"spike_in_coarse_position": (30, 12), "offset_in_speed": (70, -2)}.items():
        own = found[found["fault"] == name]
        assert own["run"].tolist() == list(range(12))
        assert run.statistic("detect_faults", "fault", name, "delay")[0] == pytest.approx(
            own["step"].mean() - step
        )
        value, stderr = run.statistic("detect_faults", "fault", name, "size")
        assert abs(value - size) < 4 * stderr < 0.2 * abs(size)
    assert not re.search(r"-0\.0+\b", run.out)
    assert cells(table)["Offset in speed, found"][0].text == "100%"
    truths = [line.get_xydata()[0].tolist() for line in drawn(alarms).lines if line.get_label() == "truth"]
    assert truths == [[30, 12], [70, -2]]
    pd.testing.assert_frame_equal(command(*study, "chunk=5").csv("events"), found)


def test_an_event_is_marked_on_its_own_sensor_with_its_size_time_and_unit(board):
    y = np.random.default_rng(0).normal(size=(100, 2))
    y[40, 1] += 30
    pd.DataFrame({"t": 5 * np.arange(100), "a [m]": y[:, 0], "b [V]": y[:, 1]}).to_csv("log.csv", index=False)
    file = ("data.path=log.csv", "data.time=t", "data.time_unit=min")
    run, items, _ = board("model=local_level", "model.Q=0.01", "algorithm=detect_faults", *file)
    first, second = (drawn(item) for item in items if item.title.startswith(("a [m]", "b [V]")))
    ((size,), (label,)) = run.csv("events")["size"], second.texts
    assert [[cell.text for cell in row[:3]] for row in items[0].rows] == [["t 200", "spike", "b [V]"]]
    assert load(run.folder).table["events"][0] == 1
    assert not first.texts
    assert (label.get_position()[0], label.get_text().strip()) == (200, f"spike {size:+.3g}")
    assert (second.get_xlabel(), second.get_ylabel()) == ("t [min]", "b [V]")


def test_hparams_has_every_jobs_columns_and_opens_on_the_swept_keys(board):
    sweep, *_ = board("--multirun", *SMALL, "model=local_level,constant_velocity", "prior.P0=1,inf")
    columns, rows = hparams(sweep.folder)
    assert {info.name for info in columns.hparam_infos if info.differs} == {"model", "prior.P0", "scheme"}
    assert rows["prior.P0"].tolist() == ["1", "inf"] * 2
    table = load(sweep.folder).table
    for state in ("level", "position"):
        np.testing.assert_allclose(rows[f"RMSE of {state}"], table[f"state.{state}.rmse"], rtol=1e-6)


def test_every_number_of_a_file_says_which_series_it_is_of(board):
    noise = np.random.default_rng(0).normal(size=(2, 2, 150))
    y = (noise[0].cumsum(1) + noise[1]) * [[1], [10]]
    pd.DataFrame({"id": np.repeat(["calm", "wild"], 150), "y": y.ravel()}).to_csv("log.csv", index=False)
    file = ("data.path=log.csv", "data.id=id")
    run, (table, *panels), _ = board("model=local_level", "algorithm=maximum_likelihood", *file)
    estimates = run.csv("runs")["Q11"].tolist()
    assert table.header == ["", "calm", "wild"]
    assert [float(cell.text.split()[0]) for cell in cells(table)["Q11"]] == pytest.approx(estimates, rel=0.02)
    rows = hparams(run.folder / "tensorboard")[1].set_index("series")
    assert rows.loc[["calm", "wild"], "Q11"].tolist() == pytest.approx(estimates)
    curve = events(run.folder / "tensorboard/maximum_likelihood").Scalars(
        "2 Convergence by iteration (calm)/Q11"
    )
    assert curve[-1].value == pytest.approx(estimates[0], rel=1e-4)
    assert all("calm" in panel.title for panel in panels)


def test_a_run_that_did_not_converge_says_so_on_the_first_page(board):
    run, items, warnings = board("experiment=nile", "algorithm.max_iterations=1")
    assert cells(items[0])["Converged"][0][:2] == ("no", canvas.ALARM)
    assert run.summary["warnings"] == warnings
    pictures = cards._cards(items[:2], warnings)
    assert [title for title, _ in pictures] == ["Results", "volume, 95% band", "Warnings"]
    red, green, _ = np.moveaxis(imread(io.BytesIO(pictures[0][1]))[-60:], -1, 0)
    assert (red - green > 0.4).any()
    assert "did not converge" in warnings[0]


def test_failed_runs_are_counted_on_the_first_page(board):
    _, (table, *_), warnings = board("model=local_level", "model.A=1e30", *SMALL, code=1)
    assert cells(table)["Failed runs"][0][:2] == ("2", canvas.ALARM)
    assert "2 of 2 runs failed" in warnings[-1]


def test_a_median_stands_beside_a_mean_that_a_few_runs_dominate():
    headline = Headline("x.rmse", "RMSE of x", "x", "error", "x.median_rmse")
    assert headline.text({"x.rmse": 41.0, "x.median_rmse": 1.0}, brief=True) == "41.0 (1.0)"
    assert headline.text({"x.rmse": 1.1, "x.median_rmse": 1.0}, brief=True) == "1.10"


def test_a_resume_that_fails_deletes_nothing(command):
    sweep = command("--multirun", *SMALL, "prior.Q=1,2", folder="sweep")
    before = {name: (sweep.folder / name).read_bytes() for name in ("sweep.csv", "sweep.json", "0/runs.csv")}
    command("--multirun", *SMALL, "prior.Q=-1,-2", "resume=true", folder="sweep", code=2)
    assert {name: (sweep.folder / name).read_bytes() for name in before} == before
    command("--multirun", *SMALL, "prior.Q=2,1", "resume=true", folder="sweep")
    jobs = json.loads((sweep.folder / "sweep.json").read_text())["jobs"]
    assert [(job["folder"], job["values"]["prior.Q"]) for job in jobs] == [("1", 2), ("0", 1)]


def test_a_damaged_checkpoint_is_computed_again(command, monkeypatch):
    run_chunk, done = Study.run_chunk, []

    def interrupted_once(study, runs, advance):
        done.append(runs.start)
        if done == [0, 2, 4, 6, 8]:
            raise KeyboardInterrupt
        return run_chunk(study, runs, advance)

    monkeypatch.setattr(Study, "run_chunk", interrupted_once)
    study = ("runs=10", "steps=20", "chunk=2")
    command(*study, folder="study", code=130)
    cut, _, flipped, empty = sorted(Path("study/chunks").glob("*.npz"))
    cut.write_bytes(cut.read_bytes()[:1000])
    flipped.write_bytes(flipped.read_bytes().replace(b"descr", b"dascr", 1))
    empty.write_bytes(b"")
    resumed = command(*study, "resume=true", folder="study")
    assert done[5:] == [0, 4, 6, 8]
    assert_same(resumed, command(*study))


@pytest.mark.parametrize(("length", "most"), list(product([7, 501, 997, 100_003], [6, 500])))
def test_thinning_keeps_the_spikes(length, most):
    generator = np.random.default_rng(length)
    values = np.where(generator.random(length) < 0.1, np.nan, generator.normal(size=length))
    values[spikes := generator.choice(length, 2, replace=False)] = 50, -50
    kept = canvas.extremes(values, most)
    assert {*spikes, 0, length - 1} <= set(kept) <= set(range(length))
    assert len(kept) <= most


def test_a_curve_that_another_covers_still_shows(board):
    twins = ("schemes.a.label=first", "schemes.b.label=second")
    run, (_, errors, *_), _ = board("model=local_level", "runs=30", "steps=20", *twins)
    canvas.reveal(axes := drawn(errors))
    lower, upper = (line for line in axes.lines if line.get_label() in ("first", "second"))
    assert lower.get_linewidth() > upper.get_linewidth() + 1
    assert "4 RMSE by step/level (a = b)" in events(run.folder / "tensorboard/a").Tags()["scalars"]
    ones = events(run.folder / "tensorboard/(truth)").Scalars("5 Consistency by step/NIS, 1 is right (a = b)")
    assert [point.value for point in ones] == [1, 1]
