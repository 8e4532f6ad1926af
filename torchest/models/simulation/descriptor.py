"""Simulates a descriptor model."""

from torchest.engine.recursions import response
from torchest.models.descriptor import DescriptorModel, continued, solve_pencil
from torchest.models.simulation.sampling import Sampler, Simulation, inputs_and_batch
from torchest.models.validation.arrays import ArrayLike, follow
from torchest.models.validation.matrices import multiply
from torchest.models.validation.measurements import matrices_like


def simulate_descriptor(model: DescriptorModel, steps: int, u: ArrayLike, sampler: Sampler) -> Simulation:
    like = sampler.like
    u, batch = inputs_and_batch(model, u, steps)
    at = matrices_like(model, like)
    parts, prior = solve_pencil(model, like)
    extra = len(parts.ahead) - 1
    start, w, v = sampler.start_and_noise(batch, steps + extra, prior.cov, at["Q"], at["R"], None)

    forcing = multiply(at["G"], w)
    if "B" in at:
        forcing = forcing + multiply(at["B"], continued(follow(u, like), extra))
    start = start + prior.mean.squeeze(-1)
    x = response(parts.transition, parts.load, parts.basis, parts.ahead[0], forcing[..., :steps, :], start)
    for lead, term in enumerate(parts.ahead[1:], 1):
        x = x + forcing[..., lead : lead + steps, :] @ term.mT
    w, v = w[..., :steps, :], v[..., :steps, :]
    y = multiply(at["C"], x) + v
    if "D" in at:
        y = y + multiply(at["D"], follow(u, like))
    return Simulation(x, y, w, v)
