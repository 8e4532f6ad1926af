"""The adapter for the descriptor filter."""

from typing import Any

import torchest as te
from torchest.runner.algorithms.extras import for_data_file
from torchest.runner.algorithms.interface import Outcome, Problem, adapter


@adapter(te.DescriptorModel, options_of=te.descriptor_filter)
def descriptor_filter(problem: Problem, **options: Any) -> Outcome:
    result = te.descriptor_filter(problem.model, problem.y, problem.u, **options)
    estimates = {
        "state": result.filtered,
        "process_noise": result.process,
        "measurement_noise": result.measurement,
    }
    trajectories = {
        quantity: problem.trajectory(quantity, estimate) for quantity, estimate in estimates.items()
    }
    scores = {} if result.log_likelihood is None else {"log_likelihood": result.log_likelihood}
    return for_data_file(problem, Outcome(result.failed, trajectories, scores=scores))
