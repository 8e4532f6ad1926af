"""The shipped groups go together, or are refused. `combinations.py` runs the whole product."""

from contextlib import suppress
from itertools import cycle, product

import pytest

from tests.runner.combinations import CATALOG, OPTIONS, plan_of, refusal
from torchest.errors import InputError
from torchest.runner.hardware import choose_hardware
from torchest.runner.montecarlo.study import Study


def test_every_model_is_prepared_with_every_other_option():
    hardware, prepared = choose_hardware("cpu", "float64"), set()
    others = list(zip(cycle(OPTIONS["noise"]), cycle(OPTIONS["prior"]), OPTIONS["algorithm"]))
    others.append(("nominal", "matched", "descriptor_filter"))
    for model, names in product(OPTIONS["model"], others):
        plan = plan_of(model, *names)
        with suppress(InputError):
            Study(plan, plan.scenarios[0], hardware, CATALOG)
            prepared |= {model, *names}
    assert {name for names in OPTIONS.values() for name in names} - prepared <= {"custom", "bad"}


@pytest.mark.parametrize("noise", OPTIONS["noise"])
def test_every_noise_can_be_drawn_for_a_continuous_model(noise):
    assert refusal("constant_velocity", noise, "unit", "smooth_noise") is None


def test_spikes_keep_a_continuous_models_covariances(command):
    run = command("model=constant_velocity", "noise=sparse", "algorithm=smooth_noise", "runs=400", "steps=50")
    nees, stderr = run.statistic("smooth_noise", "score", "nees_process_noise", "mean")
    assert abs(nees - 1) < 4 * stderr < 0.2
