"""Simulates a linear model."""

from torchest.linalg.layout import Layout
from torchest.linalg.recurrence import accumulate, run_linear
from torchest.models.linear import LinearModel, split_unknown, start_covariance
from torchest.models.simulation.sampling import Sampler, Simulation, inputs_and_batch
from torchest.models.validation.arrays import ArrayLike, follow
from torchest.models.validation.matrices import multiply
from torchest.models.validation.measurements import matrices_like, matrix_like


def simulate_linear(model: LinearModel, steps: int, u: ArrayLike, sampler: Sampler) -> Simulation:
    like = sampler.like
    u, batch = inputs_and_batch(model, u, steps)
    at = matrices_like(model, like)
    P0, _ = split_unknown(matrix_like("P0", start_covariance(model), like))
    start, w, v = sampler.start_and_noise(batch, steps, P0, at["Q"], at["R"], at.get("S"))
    if model.x0 is not None:
        start = start + follow(model.x0, like)

    drive = multiply(at["G"], w)
    if "B" in at:
        drive = drive + multiply(at["B"], follow(u, like))
    layout = Layout.of([at["A"].shape[:-3]], [drive.shape[:-2]])
    first = layout.pack_vectors(start.unsqueeze(-2))
    (states,) = run_linear(accumulate, first, layout.pack_vectors(drive), layout.pack_matrices(at["A"]))
    x = layout.unpack_vectors(states)
    y = multiply(at["C"], x) + v
    if "D" in at:
        y = y + multiply(at["D"], follow(u, like))
    return Simulation(x, y, w, v)
