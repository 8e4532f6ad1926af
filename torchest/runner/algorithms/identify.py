"""The adapter for `identify`, which needs no model."""

from dataclasses import replace

import numpy as np
import torch

import torchest as te
from torchest.errors import InputError
from torchest.io import Record
from torchest.runner.algorithms.extras import diagnosed, fit
from torchest.runner.algorithms.interface import Outcome, Problem, adapter
from torchest.runner.algorithms.noise import require_data_to_pool
from torchest.runner.config.settings import Setting, Settings
from torchest.runner.scenario.system import System


def stand_in(record: Record, read: set[str]) -> Settings:
    """A model that only has the record's sensors and inputs."""
    sensors, inputs = len(record.y_names), len(record.u_names)
    matrices = {"A": 0, "C": np.zeros((sensors, 1)).tolist(), "Q": 1, "R": 1}
    matrices |= {"B": [[0] * inputs]} if inputs else {}
    return Settings(({name: Setting(x, f"model.{name}") for name, x in matrices.items()},), read)


@adapter(te.LinearModel, options_of=te.identify, tracks=False)
def identify(problem: Problem, **options: object) -> Outcome:
    """A simulation holds back the second half of each run, to compare its predictions with the truth's."""
    require_data_to_pool(problem, options)
    if problem.system.sigma is not None:
        raise InputError("data.sigma does not go with identify, whose model has a constant R. Leave it out.")
    y, u, half = problem.y, problem.u, problem.y.shape[-2] // 2 if problem.simulated else None
    pool = options.pop("pool", False) or (len(y) == 1 and not problem.simulated)
    result = te.identify(y[:, :half], u if u is None else u[..., :half, :], pool=pool, **options)  # type: ignore[arg-type]
    names = "converged", "iterations", "states", "log_likelihood"
    scores = {name: getattr(result, name).expand(len(y)) for name in names}
    failed = result.failed.expand(len(y))
    if problem.true_system is not None:
        truth = problem.true_system.model
        found, best = (
            te.kalman_filter(model, y, u if model.inputs else None)
            .innovation.mean[:, half:]
            .square()
            .nanmean(1)
            for model in (result.model, truth)
        )
        ratio = (found / best).mean(-1).sqrt()
        return Outcome(
            failed, scores=scores | {"true_order": result.states == truth.states, "prediction": ratio}
        )

    states, sensors = int(result.states.max()), problem.system.names["measurement"]
    own = [f"x{i + 1}" for i in range(max(states, 1))] + ["constant"] * bool(result.offset.any())
    named = problem.system.names | {"state": own, "process_noise": [f"e_{sensor}" for sensor in sensors]}
    tuned = replace(
        problem,
        system=System(result.model, named, result.model),
        y=y.masked_fill(
            failed[:, None, None] | (False if result.outliers is None else result.outliers), torch.nan
        ),
    )
    filtered = te.kalman_filter(result.model, tuned.y, u)
    # In innovation form the earlier readings fix the state, so C x + D u is a prediction and no fit.
    prediction = replace(
        fit(tuned, tuned.trajectory("state", filtered.predicted)), cov=filtered.innovation.cov
    )
    return Outcome(
        failed,
        {"state": tuned.trajectory("state", filtered.filtered), "prediction": prediction},
        scores=scores,
        diagnostics=diagnosed(tuned, "after"),
        tuned=tuned.system,
        is_own_model=True,
        outliers=result.outliers,
    )
