"""The options that choose and tune a nonlinear filter, which every verb that runs one shares."""

import math
import numbers
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchest.engine.functions import differentiation
from torchest.errors import InputError
from torchest.filters.nonlinear.gaussian_filter import GaussianFilter
from torchest.filters.nonlinear.inputs import NonlinearProblem, prepare_nonlinear
from torchest.filters.nonlinear.sigma_points import QUADRATURE_ORDERS, Quadrature, SigmaPoints
from torchest.models.base import Model
from torchest.models.nonlinear import NonlinearModel
from torchest.models.validation.arrays import ArrayLike, as_tensor, require_finite
from torchest.models.validation.covariances import valid_covariance
from torchest.models.validation.matrices import PerStep, over_time
from torchest.models.validation.measurements import read_measurements


class FilterOptions(NamedTuple):
    """As the caller gave them."""

    method: str = "extended"
    alpha: float = 1.0
    beta: float = 2.0
    kappa: float = 0.0
    bias_variance: ArrayLike = 0.0

    def read(self, model: Model) -> tuple[SigmaPoints | None, Tensor | None]:
        """Any sigma points, and the bias's variance. On a linear model all methods are exact."""
        biases = getattr(model, "biases", 0)
        size, walk = model.states + biases, _read_bias_variance(self.bias_variance, biases)
        read_method(self.method)
        require_between("alpha", self.alpha, 1e-8, 1e8, "a number above zero, such as 1")
        require_between("beta", self.beta, -math.inf, math.inf, "a finite number")
        above = f"a number above {-size}, as the filter has {size} states"
        require_between("kappa", self.kappa, math.nextafter(-size, 0), math.inf, above)
        if self.method == "unscented":
            return SigmaPoints.of(size, float(self.alpha), float(self.beta), float(self.kappa)), walk
        if self[1:4] != DEFAULT_OPTIONS[1:4]:
            raise InputError('alpha, beta and kappa place sigma points, so they need method="unscented".')
        if self.method == "extended" or not isinstance(model, NonlinearModel):
            return None, walk
        if size not in QUADRATURE_ORDERS:
            raise InputError(
                f'method="quadrature" takes at most {max(QUADRATURE_ORDERS)} states and biases, as its grid '
                f'grows exponentially, but the model has {size}. Use method="unscented".'
            )
        return Quadrature.over(size), walk

    def prepare(
        self, model: NonlinearModel, y: ArrayLike, u: ArrayLike, derivatives: bool = True
    ) -> tuple[NonlinearProblem, GaussianFilter]:
        with differentiation():
            record, (points, walk) = read_measurements(model, y, u, any_inputs=True), self.read(model)
            return prepare_nonlinear(model, record, walk, derivatives and points is None), GaussianFilter(
                points
            )


DEFAULT_OPTIONS = FilterOptions()


def read_method(method: Any) -> str:
    if not isinstance(method, str) or method not in ("extended", "unscented", "quadrature"):
        raise InputError(f'method must be "extended", "unscented" or "quadrature", but is {method!r}.')
    return method


def require_between(name: str, value: Any, least: float, most: float, expected: str) -> None:
    number = (
        value.item() if isinstance(value, Tensor) and value.ndim == 0 and not value.requires_grad else value
    )
    is_number = isinstance(number, numbers.Real) and not isinstance(number, bool)
    if not (is_number and math.isfinite(number) and least <= number <= most):
        raise InputError(f"{name} must be {expected}, but is {value!r}.")


def _read_bias_variance(given: ArrayLike, biases: int) -> Tensor | None:
    """`(..., 1, r, r)`, or None for a model without a bias."""
    if not biases and isinstance(given, float) and given == 0:
        return None
    if isinstance(given, PerStep):
        raise InputError("bias_variance must be the same at every step, but is a PerStep.")
    cov = as_tensor("bias_variance", given)
    require_finite("bias_variance", cov)
    if not biases:
        if cov.any():
            raise InputError(
                "bias_variance is not zero, but the model has no bias. Give the model b0 and Pb0."
            )
        return None
    if cov.shape[-2:] not in ((), (biases,), (biases, biases)):
        raise InputError(
            f"bias_variance must be a number, a diagonal ({biases},) or a matrix (..., {biases}, {biases}) "
            f"for a model with biases = {biases}, but has shape {tuple(cov.shape)}."
        )
    full = torch.diag_embed(cov.expand(biases)) if cov.ndim < 2 else cov
    return over_time(valid_covariance("bias_variance", full))
