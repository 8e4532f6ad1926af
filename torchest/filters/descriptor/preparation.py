"""From a user's descriptor model and data to a problem for the linear estimators."""

from torchest.filters.descriptor.exact import reduce_exactly
from torchest.filters.descriptor.reduced import Reduced
from torchest.models.descriptor import DescriptorModel, solve_pencil
from torchest.models.validation.measurements import Measurements, matrices_like


def reduce_descriptor(model: DescriptorModel, given: Measurements) -> Reduced:
    """The exact reduction, in float64. Its outputs are x, w and v."""
    record = given.widened()
    return reduce_exactly(*solve_pencil(model, record.y), matrices_like(model, record.y), record)
