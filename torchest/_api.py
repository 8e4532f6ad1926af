"""Every public name. `import torchest` exposes exactly these."""

from torchest.errors import EstimationWarning, IdentifiabilityError, InputError

__all__ = [
    "EstimationWarning",
    "IdentifiabilityError",
    "InputError",
]
