"""An exported header builds without a warning, as C and as C++, and gives the library's results."""

import math
import shutil
import subprocess
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch

import torchest as te
from tests.estimators import data, descriptor, linear, nonlinear
from tests.filters.export.built import WARNINGS, Built, built
from tests.precision.field_models import arguments, draw
from tests.referee import assert_close, constant_velocity, plain_smoother, random_case

pytestmark = pytest.mark.skipif(not shutil.which("gcc") or not shutil.which("g++"), reason="no C compiler")
NOT_FINITE, PRECISION_LOST, START_TOO_FAR, BAD_INTERVAL, OUT_OF_ORDER = 1, 2, 4, 8, 16
LEVEL = te.LinearModel(A=1, C=1, Q=0.1, R=1)


@pytest.fixture(autouse=True)
def no_builds():
    """The library's own loops would only take time here."""
    with te.compiled(False):
        yield


def assert_agrees(code, found, expected, tolerance=1e-9):
    assert code.check() == 0
    assert not found.status.any()
    assert_close(found.x, expected.mean, tolerance)
    assert_close(found.P, expected.cov, tolerance)


def as_started(model, code):
    code.init()
    return model.replace(x0=list(code.s.x), P0=np.reshape(code.s.P, (model.states, -1)))


@pytest.mark.parametrize(("varying", "exact"), [((), False), ((), True), (tuple("ABCDGQRS"), False)])
def test_gaps_inputs_and_S_with_constant_matrices_or_arguments(tmp_path, varying, exact):
    case = random_case(3, varying=varying, exact=exact)
    code = built(case.model, tmp_path)
    found = code.filter(case.y, u=case.u, **{name: case.matrices[name] for name in varying})
    expected = te.kalman_filter(*case.arguments)
    assert_agrees(code, found, expected.filtered)
    assert_close(found.innovation, expected.innovation.mean, gaps=True)
    assert_close(found.innovation_variance, expected.innovation.std**2)
    assert code.arguments["update"] == ["y", "u", *"CDR"[: len(varying)]]
    if not exact:
        assert_close(found.x[-1], plain_smoother(case)[1][0][-1])


@pytest.mark.parametrize("options", [{}, {"robust": True}])
def test_a_step_without_an_update_is_one_without_readings(tmp_path, options):
    case = random_case(1, n=2, steps=30)
    y = np.where(np.arange(30)[:, None] % 3, np.nan, case.y)
    code = built(case.model, tmp_path, **options)
    expected = code.filter(y, u=case.u)
    code.init()
    for k in range(30):
        if k % 3 == 0:
            assert code.call("update", y=y[k], u=case.u[k]) == 0
            assert_close(list(code.s.x), expected.x[k], 1e-13)
        code.call("predict", u=case.u[k])
    code.call("update", y=[1, 1], u=case.u[0])
    before = list(code.s.x)
    assert code.call("update", y=[2, 2], u=case.u[0]) == OUT_OF_ORDER
    assert list(code.s.x) == before


def test_a_sensor_that_is_off_and_readings_that_are_not_finite(tmp_path):
    (y,), u = data(1, 20, 0.1)
    model, wild = linear(R=[1, np.inf]), y.clone()
    wild[5, 0], y[5, 0] = math.inf, math.nan
    code = built(model, tmp_path)
    assert_agrees(code, code.filter(wild, u=u), te.kalman_filter(model, y, u).filtered)
    R = np.tile(np.eye(2), (20, 1, 1))
    R[3:9, 0], R[3:9, :, 0], y[3:9, 0] = np.nan, np.nan, np.nan
    code = built(model := linear(R=te.PerStep(R)), tmp_path, "own")
    assert_agrees(code, code.filter(y, u=u, R=R), te.kalman_filter(model, y, u).filtered)
    assert code.call("predict", u=[math.nan]) == NOT_FINITE


@pytest.mark.parametrize("dt", [0.3, np.geomspace(0.01, 5, 19)])
def test_a_continuous_model(tmp_path, dt):
    model = te.ContinuousModel(A=[[0, 1], [-2, -0.5]], G=[[0], [1]], B=[[0], [1]], C=1, Q=2, R=1, dt=dt, x0=0)
    (y,), u = data(1, 20, 0.1)
    code = built(model, tmp_path)
    assert_agrees(code, code.filter(y, u=u, dt=np.atleast_1d(dt)), te.kalman_filter(model, y, u).filtered)
    assert code.arguments["predict"] == ["u", "dt"][: 1 + np.ndim(dt)]
    for interval, status in [(80, 0), (0, 0), (1e4, BAD_INTERVAL), (-1e-3, BAD_INTERVAL)] * np.ndim(dt):
        code.init()
        assert code.call("predict", u=[0], dt=interval) & BAD_INTERVAL == status


def bearing():
    return te.NonlinearModel(
        f=lambda x, b, u, k: torch.stack([0.9 * x[0] - 0.5, 0.9 * x[1] + torch.cos(0.7 * k)]),
        h=lambda x, b, u, k: torch.stack([torch.atan2(x[1], x[0]), x.norm()]),
        G=lambda x, k: torch.stack([1 + 0.1 * x.tanh(), x * 0.01]),
        **{"Q": [0.01, 0.02], "R": [0.01, 0.1], "S": 0.002, "w_mean": [0.01, 0], "v_mean": [0, 0.3]},
        **{"x0": [-5, 0], "P0": 0.1, "angles": [0]},
    )


@pytest.mark.parametrize("method", ["extended", "unscented"])
def test_angles_a_function_G_and_the_step_number(tmp_path, method):
    y = te.simulate(bearing(), 40).y.clone()
    y[:, 0], y[7, 1] = (y[:, 0] + math.pi) % math.tau - math.pi, math.nan
    assert y[:, 0].diff().abs().max() > 5
    code = built(bearing(), tmp_path, method=method)
    assert_agrees(code, code.filter(y), getattr(te, f"{method}_kalman_filter")(bearing(), y).state)
    code.init()
    assert code.filter(y + torch.tensor([0, 5])).inconsistent.any()


def test_a_bias_and_inputs(tmp_path):
    u = data(1, 25, 0)[1]
    y = te.simulate(nonlinear(), 25, u).y
    code, expected = (
        built(nonlinear(), tmp_path, u=u, bias_variance=0.01),
        te.extended_kalman_filter(nonlinear(), y, u, bias_variance=0.01),
    )
    assert_close(code.filter(y, u=u).x, torch.cat([expected.state.mean, expected.bias.mean], -1))
    assert code.check() == 0


def spoilt(model, steps=60):
    """With two spikes, and a jump that the gate must follow."""
    y = te.simulate(model, steps, seed=1).y.clone()
    y[10, 0], y[20, -1], y[15] = y[10, 0] + 2, y[20, -1] - 30, math.nan
    y[35:, -1] += 20
    return y


@pytest.mark.parametrize("options", [{}, {"together": [[0, 1]]}])
def test_the_gate(tmp_path, options):
    model = te.LinearModel(A=1, C=[[1, 0], [0.2, 1]], Q=0.01, R=[0.01, 1], P0=1)
    code, y = built(model, tmp_path, robust=True, **options), spoilt(model, 50)
    found, expected = code.filter(y), te.kalman_filter(model, y, robust=True, **options)
    assert_agrees(code, found, expected.filtered)
    assert (found.outliers == expected.outliers.numpy()).all()
    assert found.outliers[[10, 20, 35]].any(1).all()


@pytest.mark.filterwarnings("ignore:.*innovations too large")
def test_the_gate_on_a_nonlinear_model(tmp_path):
    code, y = built(bearing(), tmp_path, robust=True), spoilt(bearing(), 45)
    assert_agrees(code, code.filter(y), te.extended_kalman_filter(bearing(), y, robust=True).state)


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (te.LinearModel(A=0.9, C=[[1], [2]], Q=1, R=1, S=[[0.3, 0]]), {"structure": "full"}),
        (
            te.ContinuousModel(A=[[0, 1], [0, 0]], C=[[1, 0]], Q=1, R=1, P0=1, dt=np.linspace(0.1, 1, 39)),
            {"structure": "full"},
        ),
        (te.ContinuousModel(A=-1, C=1, Q=1, R=1, dt=0.1), {"robust": True}),
    ],
)
def test_the_adaptive_filter(tmp_path, model, options):
    y = te.simulate(model.replace(R=3 * model.R), 40).y.clone()
    y[8, 0] = math.nan
    code = built(model, tmp_path, forgetting=0.95, **options)
    found = code.filter(y, dt=np.atleast_1d(getattr(model, "dt", 0)))
    expected = te.adaptive_filter(model, y, forgetting=0.95, **options)
    assert_agrees(code, found, expected.filtered)
    assert_close(found.Q, expected.Q.flatten(1))
    assert_close(found.R, expected.R.flatten(1))


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_the_stand_in_for_an_unknown_start(tmp_path, dtype):
    model = constant_velocity().replace(P0=None)
    y = te.simulate(model, 300).y
    code, exact = built(model, tmp_path, dtype=dtype), te.kalman_filter(model, y).filtered
    comment = " ".join((tmp_path / "tracker.h").read_text().split("*/")[0].replace("*", "").split())
    assert f"the variances [{code.s.P[0]:.6g}," in comment
    assert "states [0, 1, 2, 3] unknown" in comment
    found = code.filter(y)
    assert code.check() == found.status.max() == 0
    assert (
        abs(found.x - exact.mean.numpy()) < (1e-6 if dtype == "float64" else 0.01) * exact.std.numpy()
    ).all()
    assert_close(found.x[200:], exact.mean[200:], 1e-9 if dtype == "float64" else 1e-5)


def test_the_stand_in_is_narrowed_where_float32_needs_that(tmp_path):
    model = te.ContinuousModel(A=np.eye(3, k=1), G=[[0], [0], [1]], C=[[1, 0, 0]], Q=1, R=1, dt=0.1)
    code, y = built(model, tmp_path, dtype="float32"), te.simulate(model, 100, seed=3).y
    assert 100 < code.s.P[0] < 1e4
    found, exact = code.filter(y), te.kalman_filter(model, y).filtered
    assert not found.status.any()
    assert (abs(found.x - exact.mean.numpy()) < 0.1 * exact.std.numpy()).all()


def test_a_start_far_from_zero_is_reported_or_taken_from_the_example(tmp_path):
    y = te.simulate(LEVEL, 20).y + 3e4
    exact = te.kalman_filter(LEVEL, y).filtered
    found = built(LEVEL, tmp_path, dtype="float32").filter(y)
    assert found.status[0] == START_TOO_FAR
    assert abs(found.x[0] - exact.mean[0].numpy()) > 0.5
    code = built(LEVEL, tmp_path, "near", dtype="float32", y=y)
    assert_agrees(code, code.filter(y), exact, 2e-4)


@pytest.mark.parametrize(
    ("family", "seed", "dtype"),
    [
        ("shaping_filter", 0, "float32"),
        ("large_offset", 2, "float32"),
        ("nearly_equal_sensors", 0, "float64"),
    ],
)
def test_lost_precision_is_reported_before_the_estimate_is_wrong(tmp_path, family, seed, dtype):
    case = draw(family, seed, getattr(np, dtype))
    model, y, _ = arguments(replace(case, y=case.y[:300]))
    with pytest.warns(te.EstimationWarning, match=f"In {dtype}, the exported filter reports"):
        code = built(model, tmp_path, dtype=dtype, y=y)
    found = code.filter(y)
    right = te.kalman_filter(model if case.stationary else as_started(model, code), y).filtered
    wrong = ~(abs(found.x - right.mean.numpy()) <= (0.5 if dtype == "float32" else 0.01) * right.std.numpy())
    assert wrong.any()
    assert (found.status[wrong.any(1)] & (PRECISION_LOST | NOT_FINITE)).all()


def test_a_variance_that_is_taken_for_zero_is_reported(tmp_path):
    model = te.LinearModel(A=1, C=np.eye(2), Q=1, R=[0, 1], P0=[1, 2**26])
    with pytest.warns(te.EstimationWarning, match="PRECISION_LOST at step 0"):
        code = built(model, tmp_path, dtype="float32")
    assert code.call("update", y=[1, 2]) == PRECISION_LOST
    assert code.s.P[3] == 0


def test_the_stand_in_is_wide_although_a_later_interval_is_long(tmp_path):
    model, y, _ = arguments(draw("uneven_times", 4))
    code, exact = built(model, tmp_path, y=y), te.kalman_filter(model, y).filtered
    found = code.filter(y, A=model.A.matrices, Q=model.Q.matrices)
    assert not found.status.any()
    assert (abs(found.x - exact.mean.numpy()) < 0.01 * exact.std.numpy()).all()


def test_a_start_that_cannot_be_wide_is_narrow_with_a_warning(tmp_path):
    model, y, _ = arguments(draw("slow_harmonics", 8))
    with pytest.warns(te.EstimationWarning, match="hardly tell the unknown states apart"):
        code = built(model, tmp_path, y=y[:100])
    found = code.filter(y[:100])
    assert_agrees(code, found, te.kalman_filter(as_started(model, code), y[:100]).filtered, 1e-4)


def test_a_state_that_is_known_and_never_measured(tmp_path):
    assert built(te.LinearModel(A=0, C=0, Q=0, R=1, P0=0), tmp_path).check() == 0


def test_the_check_finds_a_wrong_number(tmp_path):
    header = te.export_c(LEVEL, tmp_path / "level.h")
    header.write_text(header.read_text().replace("0.1 + ", "0.11 + "))
    assert Built(header).check() > 0


def test_a_comment_stays_a_comment_and_two_headers_live_together(tmp_path):
    te.export_c(LEVEL, tmp_path / "step.h", comment="Höhe */ x /* ??/\nend \\\n\x00 {name} /*/")
    te.export_c(linear(), tmp_path / "my-filter.h", dtype=torch.float32)
    source = '#include "step.h"\n#include "my-filter.h"\n#include "step.h"\n'
    source += "int main(void) { return step_check() || my_filter_check(); }\n"
    build = ["gcc", "-std=c99", "-O2", *WARNINGS, "-xc", "-", "-lm"]
    subprocess.run(build, input=source, text=True, cwd=tmp_path, check=True)
    subprocess.run([tmp_path / "a.out"], check=True)
    fast = subprocess.run(
        [*build, "-ffast-math"], input=source, text=True, cwd=tmp_path, capture_output=True, check=False
    )
    assert "without -ffast-math" in fast.stderr


@pytest.mark.skipif(not shutil.which("arm-none-eabi-gcc"), reason="no compiler for Arm")
def test_on_a_cortex_m4f(tmp_path):
    te.export_c(constant_velocity(), tmp_path / "tracker.h", dtype="float32", robust=True)
    te.export_c(bearing(), tmp_path / "bearing.h", dtype="float32")
    target = ["-mcpu=cortex-m4", "-mthumb", "-mfpu=fpv4-sp-d16", "-mfloat-abi=hard", "-Os", "-std=c99"]
    link = [
        "-nostartfiles",
        "-Wl,-Ttext=0x100,--section-start=.vectors=0,-Tdata=0x20000000,--entry=reset",
        "-lm",
    ]
    source, program = Path(__file__).with_name("cortex_m4f.c"), tmp_path / "program"
    subprocess.run(
        ["arm-none-eabi-gcc", *target, *WARNINGS, f"-I{tmp_path}", source, "-o", program, *link], check=True
    )
    symbols = subprocess.run(["arm-none-eabi-nm", program], capture_output=True, text=True, check=True).stdout
    assert "malloc" not in symbols
    if not shutil.which("qemu-system-arm"):
        pytest.skip("no QEMU")
    board = ["-M", "mps2-an386", "-display", "none", "-nodefaults", "-nic", "none", "-semihosting"]
    assert (
        subprocess.run(["qemu-system-arm", *board, "-kernel", program], timeout=60, check=False).returncode
        == 42
    )


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (descriptor(), {}, "inputs that are yet to come"),
        (bearing().replace(S=None, continuous=True, dt=1), {}, "one Runge-Kutta step"),
        (LEVEL.replace(Q=[[[1]], [[2]]]), {}, r"the model has the batch shape \(2,\)"),
        (LEVEL, {"y": np.ones((2, 5, 1))}, "y has the batch shape"),
        (LEVEL, {"dtype": "float16"}, "dtype must be"),
        (LEVEL, {"path": "2nd.h"}, "starts with a letter"),
        (LEVEL, {"path": "absent/level.h"}, "cannot be written"),
        (LEVEL, {"u": np.ones(5)}, "neither B nor D"),
        (LEVEL.replace(R=1e-50), {"dtype": "float32"}, "out of the range of float32"),
        (te.LinearModel(A=1, C=[[1, 0]], Q=1, R=1), {}, "State 1 starts unknown and no sensor"),
        (te.LinearModel(A=np.full((200, 200), 1e-3), C=1, Q=1, R=1, P0=1), {}, "too large to export"),
        (nonlinear(), {}, "Pass a record's inputs as u"),
        (bearing().replace(h=lambda x, b, u, k: (x + 9).lgamma()), {}, "cannot be exported.*lgamma"),
    ],
)
def test_refusals(tmp_path, monkeypatch, model, options, message):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(te.InputError, match=message):
        te.export_c(model, **{"path": "tracker.h"} | options)
    assert not list(tmp_path.iterdir())
