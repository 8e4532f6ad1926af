"""Every public name. `import torchest` exposes exactly these."""

from torchest.engine.setting import compiled
from torchest.errors import EstimationWarning, IdentifiabilityError, InputError
from torchest.filters.adaptive.adaptive_filter import AdaptiveResult, adaptive_filter
from torchest.filters.descriptor.descriptor_filter import DescriptorResult, descriptor_filter
from torchest.filters.export.export_c import export_c
from torchest.filters.forecast import Forecast, forecast
from torchest.filters.linear.kalman_filter import FilterResult, kalman_filter
from torchest.filters.nonlinear.driver import NonlinearResult
from torchest.filters.nonlinear.extended_kalman_filter import extended_kalman_filter
from torchest.filters.nonlinear.imm_filter import IMMResult, imm_filter
from torchest.filters.nonlinear.particle_filter import ParticleResult, particle_filter
from torchest.filters.nonlinear.separate_bias_filter import SeparateBiasResult, separate_bias_filter
from torchest.filters.nonlinear.unscented_kalman_filter import unscented_kalman_filter
from torchest.filters.online.online_filter import OnlineFilter
from torchest.filters.steady_state import SteadyState, steady_state
from torchest.identification.analysis.allan_deviation import AllanDeviation, allan_deviation
from torchest.identification.analysis.cramer_rao_bound import NoiseBound, cramer_rao_bound
from torchest.identification.analysis.diagnose import Diagnostics, diagnose
from torchest.identification.analysis.faults.detect_faults import Fault, FaultResult, detect_faults
from torchest.identification.estimators.als import als
from torchest.identification.estimators.als_sdp import als_sdp
from torchest.identification.estimators.estimate_noise import estimate_noise
from torchest.identification.estimators.ials import ials
from torchest.identification.estimators.maximum_likelihood import maximum_likelihood
from torchest.identification.fitting.fit import FitResult, fit
from torchest.identification.result import NoiseEstimate, NoiseHistory
from torchest.identification.subspace.identify import Identification, identify
from torchest.models.continuous import ContinuousModel
from torchest.models.descriptor import DescriptorModel
from torchest.models.discretize import Discretized, discretize
from torchest.models.gaussian import Gaussian
from torchest.models.linear import LinearModel
from torchest.models.nonlinear import NonlinearModel
from torchest.models.simulation.sampling import Simulation
from torchest.models.simulation.simulate import simulate
from torchest.models.structural import structural
from torchest.models.terms import arma, gauss_markov, power_law, regression
from torchest.models.validation.matrices import PerStep
from torchest.smoothers.sample_states import sample_states
from torchest.smoothers.smooth import SmootherResult, smooth
from torchest.smoothers.smooth_noise import NoiseResult, smooth_noise
from torchest.smoothers.smooth_noise_at import smooth_noise_at
from torchest.smoothers.two_filter.add_channel import ChannelResult, add_channel
from torchest.smoothers.two_filter.smooth_two_filter import TwoFilterResult, smooth_two_filter

__all__ = [
    "AdaptiveResult",
    "AllanDeviation",
    "ChannelResult",
    "ContinuousModel",
    "DescriptorModel",
    "DescriptorResult",
    "Diagnostics",
    "Discretized",
    "EstimationWarning",
    "Fault",
    "FaultResult",
    "FilterResult",
    "FitResult",
    "Forecast",
    "Gaussian",
    "IMMResult",
    "IdentifiabilityError",
    "Identification",
    "InputError",
    "LinearModel",
    "NoiseBound",
    "NoiseEstimate",
    "NoiseHistory",
    "NoiseResult",
    "NonlinearModel",
    "NonlinearResult",
    "OnlineFilter",
    "ParticleResult",
    "PerStep",
    "SeparateBiasResult",
    "Simulation",
    "SmootherResult",
    "SteadyState",
    "TwoFilterResult",
    "adaptive_filter",
    "add_channel",
    "allan_deviation",
    "als",
    "als_sdp",
    "arma",
    "compiled",
    "cramer_rao_bound",
    "descriptor_filter",
    "detect_faults",
    "diagnose",
    "discretize",
    "estimate_noise",
    "export_c",
    "extended_kalman_filter",
    "fit",
    "forecast",
    "gauss_markov",
    "ials",
    "identify",
    "imm_filter",
    "kalman_filter",
    "maximum_likelihood",
    "particle_filter",
    "power_law",
    "regression",
    "sample_states",
    "separate_bias_filter",
    "simulate",
    "smooth",
    "smooth_noise",
    "smooth_noise_at",
    "smooth_two_filter",
    "steady_state",
    "structural",
    "unscented_kalman_filter",
]

# A pickle names a class or function by its `__module__`, which must be a path that never changes.
for _name in __all__:
    globals()[_name].__module__ = "torchest"
