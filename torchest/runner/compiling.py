"""`compile=auto`: whether a job is large enough to repay its first compiled call."""

from collections.abc import Iterable

import torchest as te
from torchest.linalg.native.build import compiler
from torchest.runner.algorithms.method import Method
from torchest.runner.hardware import Hardware

# Seconds that compiling costs: a native loop on a CPU, and torch.compile on an accelerator.
_NATIVE_COST, _ACCELERATOR_COST = 5.0, 60.0
_MOST_STATES = 16
# Seconds that it saves on a CPU: in each step of a nonlinear filter, whatever the batch, and for each step of
# each series and entry of the covariance, where that is the series' own and where the batch shares it.
_PER_STEP, _OWN, _SHARED = 1.2e-3, 2.5e-7, 1.2e-8
_PASSES_OF_A_NOISE_ESTIMATOR = 8


def repays_compiling(work: Iterable[tuple[Method, int, int, bool]], hardware: Hardware) -> bool:
    """`work` has each method with its numbers of series and steps, and whether the series have gaps."""
    by_step = by_entry = 0.0
    for method, series, steps, has_gaps in work:
        model = method.system.model
        if model.states <= _MOST_STATES:
            is_nonlinear = isinstance(model, te.NonlinearModel)
            passes = 1 if method.adapter.tracks else _PASSES_OF_A_NOISE_ESTIMATOR
            each = _OWN * passes if has_gaps or is_nonlinear else _SHARED
            by_step += _PER_STEP * steps * passes * is_nonlinear
            by_entry += each * series * steps * model.states**2
    if hardware.device.type != "cpu":
        return by_step > _ACCELERATOR_COST  # There the linear estimators take few calls as they are.
    return by_step + by_entry > _NATIVE_COST and compiler() is not None
