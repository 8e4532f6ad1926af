"""Each shipped experiment, with fewer runs, shows what it is there to show."""

from itertools import pairwise

import pytest

from torchest.runner import load
from torchest.runner.config.catalog import Catalog

ENTRIES = ("Q11", "Q22", "R11", "R22")


def assert_honest(run, scheme, quantity):
    """The errors agree with the reported covariances, within four standard errors."""
    nees, stderr = run.statistic(scheme, "score", f"nees_{quantity}", "mean")
    assert abs(nees - 1) < 4 * stderr < 0.2


def rmse(run, scheme, group, name):
    return run.statistic(scheme, group, name, "rmse")[0]


def test_ials_table(command):
    run = command("experiment=ials_table")
    assert "0.298 (0.188)" in run.out  # the paper's figures stand beside ours
    # Means and standard deviations of a plain NumPy implementation, over 2000 runs.
    reference = {
        "als_true_prior": [(0.499, 0.059), (0.190, 0.219), (1.000, 0.078), (2.000, 0.098)],
        "als": [(0.496, 0.137), (0.127, 4.258), (1.001, 0.116), (2.001, 0.167)],
        "als_sdp": [(0.499, 0.138), (1.751, 2.503), (0.999, 0.116), (1.975, 0.142)],
        "ials": [(0.499, 0.059), (0.227, 0.181), (0.998, 0.077), (1.996, 0.097)],
    }
    for scheme, row in reference.items():
        for entry, figures in zip(ENTRIES, row, strict=True):
            for statistic, expected in zip(("mean", "std"), figures, strict=True):
                value, stderr = run.statistic(scheme, "parameter", entry, statistic)
                assert abs(value - expected) < 4 * stderr
    assert run.statistic("ials", "score", "not_definite", "mean")[0] == 0
    runs = run.csv("runs")
    assert runs["run"].tolist() == list(range(200))
    assert runs["ials.Q22"].std() == pytest.approx(run.statistic("ials", "parameter", "Q22", "std")[0])


def test_nile(command):
    run = command("experiment=nile")
    found = run.result["series"][0]["parameter"]
    assert (found["Q11"]["estimate"], found["R11"]["estimate"]) == pytest.approx((1469.18, 15098.5), rel=1e-3)
    level = run.csv().set_index("year")["level"]
    assert (level[1871], level[1970]) == pytest.approx((1111.6683, 798.3703), abs=0.02)


def test_manoeuvre(command):
    run = command("experiment=manoeuvre", "runs=30")
    errors = [run.statistic(scheme, "state", "vx", "rmse")[0] for scheme in ("imm", "large_q", "small_q")]
    assert errors[0] < 0.7 * errors[1] < 0.3 * errors[2]
    assert [run.statistic(x, "score", "inconsistent", "mean")[0] for x in ("imm", "small_q")] == [0, 1]


def test_two_solutions(command):
    run = command("experiment=two_solutions", "runs=100", "schemes.particles.algorithm.particles=1000")
    nees = [run.statistic(x, "score", "nees_state", "mean") for x in ("extended", "unscented", "particles")]
    assert min(nees[0][0], nees[1][0]) > 3 and abs(nees[2][0] - 1) < 3 * nees[2][1] < 0.6


def test_bearings(command):
    run = command("experiment=bearings", "runs=200", "steps=40")
    schemes = [f"{method}_{kind}" for kind in ("filter", "smoother") for method in ("extended", "unscented")]
    errors = [run.statistic(scheme, "state", "y", "rmse")[0] for scheme in schemes]
    nees = [run.statistic(scheme, "score", "nees_state", "mean")[0] for scheme in schemes]
    assert max(errors[2:]) < min(errors[:2]) < 15
    assert nees[1] < 1.3 < nees[0] and nees[3] < 1.3 < nees[2]


def test_deconvolution(command):
    run = command("experiment=deconvolution", "runs=300")
    schemes = ["lag_0", "lag_1", "lag_2", "whole_record"]
    errors = [rmse(run, scheme, "process_noise", "reflectivity") for scheme in schemes]
    assert all(shorter > longer for shorter, longer in pairwise(errors))
    assert rmse(run, "ignoring_S", "process_noise", "reflectivity") > 1.2 * errors[-1]
    for scheme in schemes:
        assert_honest(run, scheme, "process_noise")
        assert_honest(run, scheme, "measurement_noise")


def test_multichannel(command):
    run = command("experiment=multichannel", "runs=100")
    schemes = list(run.summary["results"])
    bands = [run.statistic(scheme, "state", "position", "reported_std")[0] for scheme in schemes]
    assert bands[0] > bands[1] > bands[2]
    for scheme in schemes:
        assert_honest(run, scheme, "state")


def test_tracking(command):
    run = command("experiment=tracking", "runs=100")
    assert rmse(run, "smoother", "state", "position_x") < 0.5 * rmse(run, "filter", "state", "position_x")
    assert_honest(run, "filter", "state")
    assert_honest(run, "smoother", "state")


def test_descriptor(command):
    run = command("experiment=descriptor", "runs=100", "steps=100")
    circuit = [rmse(run, f"circuit/{method}", "state", "node_voltage") for method in ("exact", "svd")]
    assert circuit[0] == pytest.approx(circuit[1], rel=1e-7)
    chain = [rmse(run, f"noncausal/{method}", "state", "ordered") for method in ("exact", "svd")]
    assert chain[0] < 0.6 * chain[1]
    assert run.summary["results"]["noncausal/svd"]["system"]["index"] == 3
    for scheme in run.summary["results"]:
        assert_honest(run, scheme, "state")


def test_separate_bias(command):
    run = command("experiment=separate_bias", "runs=8", "steps=600")
    errors = {
        scheme: run.statistic(scheme, "bias", "b", "median_rmse")[0] for scheme in run.summary["results"]
    }
    assert errors.pop("ekf_constant") > 2 * max(errors.values())


def test_actuator_fault(command):
    run = command("experiment=actuator_fault", "runs=4", "steps=600", "burn_in=500")
    errors = [rmse(run, scheme, "bias", "drive_fault") for scheme in ("separate_bias", "ekf_constant")]
    assert errors[0] < 0.2 * errors[1]


def test_noise_estimators(command):
    run = command("experiment=noise_estimators", "runs=12", "steps=600", "algorithm.max_iterations=12")
    assert len(run.summary["results"]) == 15
    ratios = {
        scheme: run.statistic(f"mixed_units/{scheme}", "parameter", "R22", "rmse_over_bound")[0]
        for scheme in ("als", "estimate_noise", "maximum_likelihood")
    }
    assert ratios.pop("als") > 100
    assert max(ratios.values()) < 2


def test_random_systems(command):
    sweep = command("experiment=random_systems", "runs=30", "hydra.sweeper.params.steps=1000", sweep=True)
    ratios = load(sweep.folder).table.set_index("label")["Q11.rmse_over_bound"]
    # The RMSE of 30 Gaussian errors has a relative standard error of 0.13.
    assert (abs(ratios[["estimate_noise", "Maximum likelihood"]] - 1) < 0.4).all()
    assert ratios["ALS"] > 1.2 * ratios["Maximum likelihood"]
    assert "Cramér-Rao bound" in (sweep.folder / "sweep.tex").read_text("utf-8")


def test_faults(command):
    run = command("experiment=faults", "runs=200")
    strict, lenient = (
        run.statistic(name, "score", "detection_rate", "mean")[0] for name in ("strict", "lenient")
    )
    assert 0.8 < strict <= lenient
    share, stderr = run.statistic("lenient", "score", "any_false_alarm", "mean")
    assert abs(share - 0.1) < 3 * stderr
    assert abs(run.statistic("strict", "score", "delay", "mean")[0]) < 0.5


def test_outliers(command):
    run = command("experiment=outliers", "runs=12", "steps=600")
    plain, robust = (rmse(run, f"spikes/{name}", "parameter", "R11") for name in ("plain", "robust"))
    assert robust < 0.15 < 0.5 < plain


def test_changing_noise(command):
    run = command("experiment=changing_noise", "runs=12")
    fixed, adaptive, known = (
        run.statistic(x, "state", "x", "rmse")[0] for x in ("fixed", "adaptive", "known")
    )
    assert known < adaptive < 1.05 * known < fixed


def test_identify(command):
    run = command("experiment=identify", "runs=4")
    for name in run.summary["results"]:
        assert run.statistic(name, "score", "true_order", "mean")[0] == 1
        assert 0.99 < run.statistic(name, "score", "prediction", "mean")[0] < 1.03


def test_every_experiment_has_its_test():
    assert all(f"test_{name}" in globals() for name in Catalog().names("experiment"))


@pytest.mark.parametrize(
    "model", ["local_level", "local_linear_trend", "constant_velocity", "constant_acceleration", "clock"]
)
def test_ready_models_are_smoothed_honestly_from_an_unknown_start(command, model):
    assert_honest(command(f"model={model}", "algorithm=smooth", "runs=300", "steps=50"), "smooth", "state")


def test_the_intensity_of_a_continuous_model_is_recovered(command):
    truth = ("model=constant_velocity", "model.dt=0.5", "noise.Q=3", "noise.R=0.01", "prior=unit")
    run = command(*truth, "algorithm=estimate_noise", "runs=40", "steps=500")
    for entry in ("Q11", "R11"):
        bias, stderr = run.statistic("estimate_noise", "parameter", entry, "bias")
        assert abs(bias) < 4 * stderr
    assert run.statistic("estimate_noise", "parameter", "Q11", "rmse")[0] < 0.5
