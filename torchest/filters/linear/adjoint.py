"""The backward recursion in r and N, and the log-likelihood's gradient from it, with no tape over the steps.

r[k] sums what the innovations from step k on say about the error of the prediction of x[k], and N[k] is its
covariance. The gradient follows Koopman and Shephard (1992), and Segal and Weinstein (1989) for A and C.
"""

from collections.abc import Callable, Iterator
from contextvars import copy_context
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchest.filters.linear.forward import ForwardPass, Means, forward_pass
from torchest.filters.linear.precision import Method
from torchest.filters.linear.problem import LinearProblem, LinearSystem
from torchest.filters.square_root.record import Solution
from torchest.filters.updates import Update, error_dynamics
from torchest.linalg.compiled import is_transformed
from torchest.linalg.covariance import CovarianceRecursion, run_covariances
from torchest.linalg.recurrence import run_linear
from torchest.linalg.scan import RiccatiMap
from torchest.linalg.small import add_product, product, sandwich, subtract_product, transpose
from torchest.linalg.timeline import (
    TIME,
    Outputs,
    add_to_head,
    map_tensors,
    needs_gradient,
    stretch,
    tensors,
    window,
)


def step_back(r: Tensor, z: Tensor, system: LinearSystem, update: Update) -> tuple[Tensor, Tensor]:
    """r[k] from r[k+1], and the weight that the smoothed estimates give to this step's measurement."""
    adjoint = product(transpose(system.A), r)
    residual = subtract_product(z, transpose(update.U), adjoint)
    if system.GS is not None:
        residual = subtract_product(residual, update.W, product(transpose(system.GS), r))
    weight = product(transpose(update.W), residual)
    return add_product(adjoint, transpose(system.C), weight), weight


def as_lyapunov_map(at: tuple) -> RiccatiMap:
    """N[k+1] -> N[k]. `at` starts with the system and the update."""
    system, update = at[:2]
    closed_loop, _, H = error_dynamics(update, system.A, system.C, system.GS)
    return RiccatiMap(transpose(closed_loop), product(transpose(H), H))


def step_back_covariance(N: Tensor, at: tuple) -> Tensor:
    F, gained, _ = as_lyapunov_map(at)
    return sandwich(F, N, gained)


def without_tape(covariance_form: Method) -> Method:
    """The same method. Its other gradients, and second derivatives, run it again with a tape on demand."""

    def method(problem: LinearProblem) -> Solution:
        if not needs_gradient(problem.tensors) or is_transformed():
            return covariance_form(problem)
        found: list[Solution] = []
        outputs = iter(_Untaped.apply(covariance_form, problem, found, *tensors(problem.tensors)))
        estimates, log_likelihood = map_tensors(lambda _: next(outputs), found[0][:2])
        return found.pop()._replace(estimates=estimates, log_likelihood=log_likelihood)

    return method


def _results(solution: Solution, steps: int) -> list[Tensor]:
    """With every step written out, since a derivative can settle later than its covariance."""
    return [*(stretch(values, steps) for values in tensors(solution.estimates)), solution.log_likelihood]


class _Untaped(torch.autograd.Function):
    @staticmethod
    def forward(
        context: Any, covariance_form: Method, problem: LinearProblem, found: list[Solution], *inputs: Tensor
    ) -> Outputs:
        solution = covariance_form(problem)
        found.append(solution)
        context.set_materialize_grads(False)
        context.save_for_backward(*inputs)
        context.covariance_form, context.problem, context.mode = covariance_form, problem, copy_context()
        context.kept = solution.forward and _for_the_gradient(solution.forward)
        return tuple(x.detach() for x in _results(solution, problem.steps))

    @staticmethod
    def backward(context: Any, *incoming: Tensor | None) -> tuple[Tensor | None, ...]:
        wanted, second_order = context.needs_input_grad[3:], torch.is_grad_enabled()
        with torch.enable_grad():
            # Some inputs were computed from others. A view of each separates its own gradient.
            inputs = [x.view_as(x) for x in context.saved_tensors]
        values = iter(inputs)
        problem = context.problem.with_tensors(map_tensors(lambda _: next(values), context.problem.tensors))
        if (
            not second_order
            and incoming[-1] is not None
            and all(gradient is None for gradient in incoming[:-1])
        ):
            found = context.mode.copy().run(_likelihood_gradients, problem, context.kept, incoming[-1])
            if found is not None:
                return None, None, None, *(found.get(id(x)) for x in inputs)
        with torch.enable_grad():
            pairs = zip(_results(context.covariance_form(problem), problem.steps), incoming, strict=True)
        used = [
            (result, gradient) for result, gradient in pairs if gradient is not None and result.requires_grad
        ]
        points = [x for x, needed in zip(inputs, wanted, strict=True) if needed]
        gradients: Iterator[Tensor | None] = iter([None] * len(points))
        if used:
            results, weights = zip(*used, strict=True)
            gradients = iter(
                torch.autograd.grad(results, points, weights, create_graph=second_order, allow_unused=True)
            )
        return None, None, None, *(next(gradients) if needed else None for needed in wanted)


def _for_the_gradient(forward: ForwardPass) -> ForwardPass:
    """Only what no estimator changes or hands to the user."""
    update, nothing = forward.update, forward.means.z[:0]
    cov = update.cov.new_zeros(()).expand_as(update.cov[:, :, :1])
    return replace(
        forward,
        update=update._replace(cov=cov),
        prediction_covs=(),
        means=Means(nothing, forward.means.z, ()),
    )


def _score_step(r: Tensor, z: Tensor, at: tuple[LinearSystem, Update]) -> tuple[Tensor, Outputs]:
    earlier, weight = step_back(r, z, *at)
    return earlier, (r, weight)


def _expectation_step(N: Tensor, at: tuple) -> tuple[Tensor, Outputs]:
    """The expected products of `_likelihood_gradients`: for GQG, R and GS, and with P for A and C."""
    system, update, P = at
    closed_loop, K, H = error_dynamics(update, system.A, system.C, system.GS)
    gain, Wt = product(K, update.W), transpose(update.W)
    NK = product(N, gain)
    outputs = N, add_product(product(Wt, update.W), transpose(gain), NK), -NK
    if P is None:
        return step_back_covariance(N, at), outputs
    NLP = product(product(N, closed_loop), P)
    return step_back_covariance(N, at), (
        *outputs,
        NLP,
        subtract_product(product(Wt, product(H, P)), transpose(gain), NLP),
    )


def _likelihood_gradients(
    problem: LinearProblem, forward: ForwardPass | None, gradient: Tensor
) -> dict[int, Tensor] | None:
    """By the `id` of each input. None if part of the start stays unknown, which adds terms of its own."""
    system, start, steps = problem.system, problem.start, problem.steps
    with_states = system.A.requires_grad or system.C.requires_grad
    if forward is None or with_states:
        forward = forward_pass(problem, predictions=with_states)
    posterior, at = forward.posterior, (system, forward.update)
    if posterior is not None and (posterior.unobservable.any() or posterior.unobserved.any()):
        return None
    P = forward.prediction_covs[0] if with_states else None
    matrices = system.GQG, system.R, system.GS, system.A, system.C
    factors = 0.5, 0.5, 1, 1, 1
    gradients: dict[int, Tensor] = {}

    def add(matrix: Tensor | None, term: Callable[[], Tensor]) -> None:
        if matrix is not None and matrix.requires_grad:
            gradients[id(matrix)] = gradients.get(id(matrix), 0) + _folded(term(), matrix)

    def add_products(z: Tensor, predicted: Tensor | None, weight: Tensor) -> Outputs:
        r, u = run_linear(_score_step, z.new_zeros(len(system.A), 1, 1, 1), z, at, reverse=True)
        first = step_back(r[:, :, :1], z[:, :, :1], *window(at, 0, 1))[0]
        x = None
        if predicted is not None and P is not None:
            x = add_product(predicted, window(P, 0, z.shape[TIME]), torch.cat([first, r[:, :, :-1]], TIME))
        pairs = (r, r), (u, u), (r, u), (r, x), (u, x)
        for matrix, factor, (left, right) in zip(matrices, factors, pairs, strict=True):
            if matrix is not None and right is not None:
                add(matrix, partial(_outer, left, right, factor * weight, matrix))
        add(start.cov, partial(_outer, first, first, weight / 2, start.cov))
        return r, u, first

    total = gradient.sum(1, keepdim=True)
    z, predicted = forward.means.z, forward.means.predictions[0] if with_states else None
    if forward.sensitivity is not None and posterior is not None:
        # What is uncertain of the diffuse part acts as a few more series.
        own = forward.sensitivity.z, forward.sensitivity.predictions[0] if with_states else None
        spread = map_tensors(lambda x: product(x, transpose(posterior.root)), own)
        _, _, first = add_products(spread[0], spread[1], total)
        add(start.basis, lambda: total * product(first, posterior.root))
        z = add_to_head(z.clone(), product(own[0], posterior.mean))
        if predicted is not None and own[1] is not None:
            predicted = add_to_head(predicted.clone(), product(own[1], posterior.mean))
    r, u, first = add_products(z, predicted, gradient)
    if posterior is not None:
        add(start.basis, lambda: product(gradient * first, transpose(posterior.mean)))
    add(problem.prior.mean, lambda: gradient * first)
    add(problem.signal, lambda: gradient * torch.cat([-u, r])[: len(problem.signal)])

    recursion = CovarianceRecursion(_expectation_step, as_lyapunov_map)
    expected, _ = run_covariances(recursion, torch.zeros_like(start.cov), (*at, P), steps, reverse=True)
    for matrix, factor, values in zip(matrices, factors, expected, strict=False):
        add(matrix, partial(torch.mul, values, -factor * total))
    add(start.cov, lambda: -total / 2 * step_back_covariance(expected[0][:, :, :1], window(at, 0, 1)))
    return gradients


def _outer(a: Tensor, b: Tensor, weight: Tensor, like: Tensor) -> Tensor:
    """The weighted sum of a b' over the series, and over the steps if `like` is constant."""
    if weight.shape[1] > 1 and (weight != weight[:, :1]).any():
        a, weight = a * weight, torch.ones_like(weight)
    if like.shape[TIME] > 1:
        return product(a, transpose(b)) * weight[:, :1]
    a, b = (x.permute(3, 1, 2, 0) for x in (a, b))
    if a.stride(1) < a.stride(2):
        a, b = a.transpose(1, 2), b.transpose(1, 2)
    sums = a.flatten(1, 2).mT @ b.flatten(1, 2) if a.stride(-1) == 1 else (a.mT @ b).sum(1)
    return sums.permute(1, 2, 0).unsqueeze(TIME) * weight[:, :1]


def _folded(gradient: Tensor, like: Tensor) -> Tensor:
    """To the shape of an input, whose last step stands for all later ones."""
    steps = like.shape[TIME]
    if gradient.shape[TIME] > steps:
        gradient = torch.cat(
            [gradient[:, :, : steps - 1], gradient[:, :, steps - 1 :].sum(TIME, keepdim=True)], TIME
        )
    return pad(gradient, (0, 0, 0, steps - gradient.shape[TIME])).sum_to_size(like.shape)
