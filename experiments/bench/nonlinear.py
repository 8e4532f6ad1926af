"""The unscented filter and the extended smoother, compiled, against dynamax, on radar tracking."""

import statistics
import sys
import time
from collections.abc import Callable

import numpy as np

import torchest as te
from torchest.models.examples import radar_f, radar_h

G = np.kron([[0.5], [1]], np.eye(2))
# The target keeps well away from a bearing of half a turn, since dynamax does not wrap.
Q, R, X0, P0 = (
    1e-4 * G @ G.T,
    np.diag([1, 1e-4]),
    np.array([2000.0, -300, 1, 0.5]),
    np.diag([100, 100, 0.01, 0.01]),
)
MODEL = te.NonlinearModel(f=radar_f, h=radar_h, Q=Q, R=R, x0=X0, P0=P0, angles=[1])
ROWS = {
    "unscented_filter": (te.unscented_kalman_filter, {}, "unscented_kalman_filter"),
    "extended_smoother": (te.smooth, {}, "extended_kalman_smoother"),
    "unscented_smoother": (te.smooth, {"method": "unscented"}, "unscented_kalman_smoother"),
}


def _dynamax(name: str, y: np.ndarray) -> Callable[[], tuple]:
    import jax

    jax.config.update("jax_enable_x64", True)
    from dynamax import nonlinear_gaussian_ssm as peer

    jnp = jax.numpy
    parameters = peer.ParamsNLGSSM(
        initial_mean=jnp.array(X0),
        initial_covariance=jnp.array(P0),
        dynamics_function=lambda x: jnp.concatenate([x[:2] + x[2:], x[2:]]),
        dynamics_covariance=jnp.array(Q),
        emission_function=lambda x: jnp.stack([jnp.sqrt(x[0] ** 2 + x[1] ** 2), jnp.arctan2(x[1], x[0])]),
        emission_covariance=jnp.array(R),
    )
    points = [peer.UKFHyperParams(alpha=1.0, beta=2, kappa=0)] if name.startswith("unscented") else []
    kind = "filtered" if name.endswith("filter") else "smoothed"

    def one(y: np.ndarray) -> tuple:
        result = getattr(peer, name)(parameters, y, *points)
        return (
            getattr(result, f"{kind}_means"),
            getattr(result, f"{kind}_covariances"),
            result.marginal_loglik,
        )

    fast, placed = jax.jit(jax.vmap(one)), jax.device_put(y)
    return lambda: jax.block_until_ready(fast(placed))


def nonlinear_seconds(
    row: str, series: int = 1000, steps: int = 500, repeats: int = 5
) -> tuple[float, float, float]:
    """Median seconds for torchest and for dynamax, and how many standard deviations apart their means are.

    They differ by the 1e-9 that dynamax adds to the diagonal of each matrix that it inverts.
    """
    estimator, options, name = ROWS[row]
    y = te.simulate(MODEL, steps, runs=series, seed=0).y.contiguous()
    theirs = _dynamax(name, y.numpy())

    def ours() -> te.Gaussian:
        with te.compiled():
            return estimator(MODEL, y, **options).state

    found, (mean, cov, _) = ours(), map(np.asarray, theirs())
    apart = float(np.abs((found.mean.numpy() - mean) / found.std.numpy()).max())
    assert apart < 1e-2, apart
    np.testing.assert_allclose(found.std, np.sqrt(np.einsum("...ii->...i", cov)), rtol=1e-3)
    pairs = [(_seconds(ours), _seconds(theirs)) for _ in range(repeats)]
    return statistics.median(pair[0] for pair in pairs), statistics.median(pair[1] for pair in pairs), apart


def _seconds(call: Callable[[], object]) -> float:
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


if __name__ == "__main__":
    for row in sys.argv[1:] or ROWS:
        print(
            "{}: torchest {:.3f} s, dynamax {:.3f} s, means {:.0e} deviations apart".format(
                row, *nonlinear_seconds(row)
            )
        )
