"""Every public name. `import torchest` exposes exactly these."""

from torchest.errors import EstimationWarning, IdentifiabilityError, InputError
from torchest.filters.descriptor import descriptor_filter
from torchest.filters.extended import extended_kalman_filter
from torchest.filters.kalman import forecast, kalman_filter
from torchest.filters.online import OnlineFilter
from torchest.filters.separate_bias import separate_bias_filter
from torchest.identification.als import als, als_sdp
from torchest.identification.bound import cramer_rao_bound
from torchest.identification.diagnostics import diagnose
from torchest.identification.ials import ials
from torchest.identification.likelihood import maximum_likelihood
from torchest.identification.weighted import estimate_noise
from torchest.linalg.compilation import compiled
from torchest.models import nonlinear_simulation  # noqa: F401 (registers itself with simulate)
from torchest.models.continuous import discretize
from torchest.models.descriptor import DescriptorModel
from torchest.models.gaussian import Gaussian
from torchest.models.linear import LinearModel
from torchest.models.matrices import PerStep
from torchest.models.nonlinear import NonlinearModel
from torchest.models.simulation import simulate
from torchest.smoothers.channels import add_channel
from torchest.smoothers.noise import smooth_noise, smooth_noise_at
from torchest.smoothers.state import smooth
from torchest.smoothers.two_filter import smooth_two_filter

__all__ = [
    "DescriptorModel",
    "EstimationWarning",
    "Gaussian",
    "IdentifiabilityError",
    "InputError",
    "LinearModel",
    "NonlinearModel",
    "OnlineFilter",
    "PerStep",
    "add_channel",
    "als",
    "als_sdp",
    "compiled",
    "cramer_rao_bound",
    "descriptor_filter",
    "diagnose",
    "discretize",
    "estimate_noise",
    "extended_kalman_filter",
    "forecast",
    "ials",
    "kalman_filter",
    "maximum_likelihood",
    "separate_bias_filter",
    "simulate",
    "smooth",
    "smooth_noise",
    "smooth_noise_at",
    "smooth_two_filter",
]
