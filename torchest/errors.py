"""The errors and warnings that torchest raises."""


class InputError(ValueError):
    """An argument, config value or file cannot be used. The message names it and the likely cure."""


class IdentifiabilityError(InputError):
    """The data cannot tell some of the requested noise covariance entries apart."""


class EstimationWarning(UserWarning):
    """Some results need care: a series failed, did not converge, or ran out of precision."""
