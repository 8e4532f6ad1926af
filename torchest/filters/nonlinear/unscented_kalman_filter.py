"""The unscented Kalman filter."""

from collections.abc import Sequence

from torchest.errors import InputError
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
def unscented_kalman_filter(
    model: NonlinearModel,
    y: ArrayLike,
    u: ArrayLike = None,
    *,
    method: str = "unscented",
    alpha: float = 1.0,
    beta: float = 2.0,
    kappa: float = 0.0,
    bias_variance: ArrayLike = 0.0,
    robust: bool = False,
    patience: int | None = PATIENCE,
    together: Sequence[Sequence[int]] | None = None,
) -> NonlinearResult:
    """Estimate each state and bias from the measurements up to its step, by passing points through f and h.

    It allows for their curvature over the estimate's uncertainty, and needs no derivatives.

    Parameters
    ----------
    model : NonlinearModel
        With a finite P0, and Pb0 if it has a bias.
    y : (..., T, m)
        The measurements, with NaN for gaps. They decide the device and the dtype.
    u : (..., T, q), optional
        The inputs that f and h get.
    method : "unscented" or "quadrature"
        The second takes a grid of Gauss-Hermite points, which also gets the spread of a curved function
        right. It serves up to six states and biases, and takes no alpha, beta or kappa.
    alpha, kappa : float
        With N states and biases, the 2 N outer sigma points are `alpha sqrt(N + kappa)` standard deviations
        from the mean, along the columns of the covariance's Cholesky factor.
    beta : float
        The centre's extra weight in covariances; 2 suits a Gaussian. Below `-alpha^2 kappa / N` a covariance
        can turn indefinite, and that series then fails.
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
    >>> te.unscented_kalman_filter(model, [1.5]).innovation.mean.numpy().round(3)  # The mean of x^2 is 1.1.
    array([[0.4]])

    References
    ----------
    Wan and van der Merwe, The unscented Kalman filter for nonlinear estimation, 2000.
    Ito and Xiong, Gaussian filters for nonlinear filtering problems, 2000.
    """
    require_model(model, NonlinearModel, "unscented_kalman_filter")
    if isinstance(method, str) and method == "extended":
        raise InputError('method must be "unscented" or "quadrature" here. Use extended_kalman_filter.')
    gate = read_gate(robust, patience, together, model.sensors)
    options = FilterOptions(method, alpha, beta, kappa, bias_variance)
    return reported(filter_with_gate(model, y, u, options, gate))
