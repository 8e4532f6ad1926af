"""The extended Kalman filter."""

from collections.abc import Sequence

from torchest.filters.gate import PATIENCE, read_gate
from torchest.filters.nonlinear.consistency import reported
from torchest.filters.nonlinear.driver import NonlinearResult
from torchest.filters.nonlinear.gate import filter_with_gate
from torchest.filters.nonlinear.options import FilterOptions
from torchest.models.nonlinear import NonlinearModel
from torchest.models.validation.arrays import ArrayLike
from torchest.models.validation.labels import labelled
from torchest.models.validation.measurements import require_model


@labelled
def extended_kalman_filter(
    model: NonlinearModel,
    y: ArrayLike,
    u: ArrayLike = None,
    *,
    bias_variance: ArrayLike = 0.0,
    robust: bool = False,
    patience: int | None = PATIENCE,
    together: Sequence[Sequence[int]] | None = None,
) -> NonlinearResult:
    """Estimate each state and bias from the measurements up to its step, by linearising about the estimate.

    Parameters
    ----------
    model : NonlinearModel
        With a finite P0, and Pb0 if it has a bias.
    y : (..., T, m)
        The measurements, with NaN for gaps. They decide the device and the dtype.
    u : (..., T, q), optional
        The inputs that f and h get.
    bias_variance : number, (r,) or (..., r, r)
        The covariance of each step of the bias's random walk, in its squared units. At zero it is constant.
    robust, patience, together
        Leave out outliers, as `kalman_filter` does, and mark them in `.outliers`.

    Returns
    -------
    NonlinearResult
        `.state`, `.bias`, `.innovation`, `.log_likelihood` and `.failed`, in the model's units, and
        differentiable. The likelihood takes each innovation to be Gaussian, so it is approximate.

    Examples
    --------
    >>> import torchest as te
    >>> model = te.NonlinearModel(f=lambda x, b, u, k: x, h=lambda x, b, u, k: x**2, Q=0, R=0.1, x0=1, P0=0.1)
    >>> te.extended_kalman_filter(model, [1.5, 1.4]).state.mean.numpy().round(3)
    array([[1.2  ],
           [1.191]])

    References
    ----------
    Jazwinski, Stochastic Processes and Filtering Theory, 1970.
    """
    require_model(model, NonlinearModel, "extended_kalman_filter")
    gate = read_gate(robust, patience, together, model.sensors)
    return reported(filter_with_gate(model, y, u, FilterOptions(bias_variance=bias_variance), gate))
