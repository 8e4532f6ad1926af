"""The peers' entries, each in its quickest form. They are called as those in `ours.py` are."""

import warnings
from functools import partial
from types import ModuleType

import numpy as np
import torch

from bench.ours import Call
from bench.problems import PARTICLES, Problem, functions_of


def _jax() -> ModuleType:
    import jax

    jax.config.update("jax_enable_x64", True)
    return jax


def _jitted(function: object, *arguments: object) -> Call:
    jax = _jax()
    fast, placed = jax.jit(function), jax.device_put(arguments)
    return lambda: jax.block_until_ready(fast(*placed))


def _dynamax_parameters(given: Problem) -> object:
    from dynamax.linear_gaussian_ssm.inference import make_lgssm_params

    return make_lgssm_params(_jax().numpy.zeros(len(given["A"])), *(given[name] for name in ("P0", *"AQCR")))


def _dynamax(problem: Problem, method: str, kind: str) -> Call:
    jax = _jax()
    from dynamax import linear_gaussian_ssm

    def everything(given: Problem) -> dict:
        def one(y: np.ndarray) -> tuple:
            result = getattr(linear_gaussian_ssm, method)(_dynamax_parameters(given), y)
            return getattr(result, f"{kind}_means"), getattr(result, f"{kind}_covariances")

        mean, cov = jax.vmap(one, out_axes=(0, None))(given["y"])  # The covariances are not batched.
        return {"mean": mean, "cov": cov[None]}

    return _jitted(everything, problem)


def dynamax_smooth(problem: Problem, device: str) -> Call:
    return _dynamax(problem, "lgssm_smoother", "smoothed")


def dynamax_filter(problem: Problem, device: str) -> Call:
    return _dynamax(problem, "lgssm_filter", "filtered")


def dynamax_gradient(problem: Problem, device: str) -> Call:
    jax = _jax()
    from dynamax.linear_gaussian_ssm import lgssm_filter

    def total(noise: Problem, given: Problem) -> float:
        parameters = _dynamax_parameters(given | noise)
        return jax.vmap(lambda y: lgssm_filter(parameters, y).marginal_loglik)(given["y"]).sum()

    def slopes(given: Problem) -> dict:
        gradients = jax.grad(total)({name: given[name] for name in "QR"}, given)
        return {name: slope.diagonal()[None] for name, slope in gradients.items()}

    return _jitted(slopes, problem)


def dynamax_ekf(problem: Problem, device: str) -> Call:
    """On the separate-bias example, with the bias appended as a random walk. dynamax has no S."""
    jax = _jax()
    from dynamax.nonlinear_gaussian_ssm import ParamsNLGSSM, extended_kalman_filter

    array = jax.numpy.array
    parameters = ParamsNLGSSM(
        initial_mean=array([-0.05, 0.01]),
        initial_covariance=array(np.diag([1, 0.1])),
        dynamics_function=lambda s: array([s[0] - 0.058 * s[0] ** 2 + 0.02 + 0.4 * s[1] + 0.1 * 0.02, s[1]]),
        dynamics_covariance=array(np.diag([0.1**2 * 0.0005, 1e-4])),
        emission_function=lambda s: array([0.5 * s[0] ** 2 + 0.3 * s[1] - 0.06]),
        emission_covariance=array([[0.001]]),
    )

    def one(y: np.ndarray) -> dict:
        result = extended_kalman_filter(
            parameters, y, output_fields=["filtered_means", "filtered_covariances"]
        )
        return {"mean": result.filtered_means, "cov": result.filtered_covariances}

    return _jitted(jax.vmap(one), problem["y"])


def _dynamax_nonlinear(name: str, problem: Problem, device: str) -> Call:
    jax = _jax()
    from dynamax import nonlinear_gaussian_ssm as peer

    (f, h), u = functions_of(problem, jax.numpy), problem.get("u", np.zeros((problem["y"].shape[1], 1)))
    x0, P0, Q, R, u = map(jax.numpy.array, [*(problem[key] for key in ("x0", "P0", "Q", "R")), u])
    points = [peer.UKFHyperParams(alpha=1.0, beta=2, kappa=0)] if name.startswith("unscented") else []
    kind = "filtered" if name.endswith("filter") else "smoothed"

    def one(y: np.ndarray) -> dict:
        result = getattr(peer, name)(peer.ParamsNLGSSM(x0, P0, f, Q, h, R), y, *points, inputs=u)
        mean, cov = (getattr(result, f"{kind}_{part}") for part in ("means", "covariances"))
        return {"mean": mean, "cov": cov, "likelihood": result.marginal_loglik.reshape(-1)}

    return _jitted(jax.vmap(one), problem["y"])


dynamax_extended_filter = partial(_dynamax_nonlinear, "extended_kalman_filter")
dynamax_unscented_filter = partial(_dynamax_nonlinear, "unscented_kalman_filter")
dynamax_extended_smoother = partial(_dynamax_nonlinear, "extended_kalman_smoother")
dynamax_unscented_smoother = partial(_dynamax_nonlinear, "unscented_kalman_smoother")


def cuthbert_particles(problem: Problem, device: str) -> Call:
    """Like ours, it shares its random numbers between series, resamples adaptively, and keeps the moments."""
    jax = _jax()
    from cuthbert.smc.particle_filter import build_filter
    from cuthbertlib.resampling import adaptive, systematic

    xp, (f, h) = jax.numpy, functions_of(problem, jax.numpy)
    start, w, v = (np.sqrt(problem[name].diagonal()) for name in ("P0", "Q", "R"))
    peer = build_filter(
        lambda key: problem["x0"] + start * jax.random.normal(key, start.shape),
        lambda key, x, at: xp.where(at[0] == 0, x, f(x, None) + w * jax.random.normal(key, w.shape)),
        lambda before, x, at: -(((at[1] - h(x, None)) / v) ** 2).sum() / 2,
        PARTICLES,
        adaptive.ess_decorator(systematic.resampling, 0.5),
    )

    def step(state: object, given: tuple) -> tuple:
        state = peer.filter_combine(state, peer.filter_prepare(given[:2], key=given[2]))
        weights = jax.nn.softmax(state.log_weights)
        errors = state.particles - (mean := weights @ state.particles)
        return state._replace(model_inputs=None), {"mean": mean, "cov": (errors.T * weights) @ errors}

    def one(y: np.ndarray) -> dict:
        keys = jax.random.split(jax.random.key(0), len(y) + 1)
        return jax.lax.scan(step, peer.init_prepare(key=keys[0]), (xp.arange(len(y)), y, keys[1:]))[1]

    return _jitted(jax.vmap(one), problem["y"])


def filterpy_imm(problem: Problem, device: str) -> Call:
    from filterpy.kalman import IMMEstimator, KalmanFilter

    def one(y: np.ndarray) -> tuple:
        filters, rows = [KalmanFilter(*problem["C"].shape[::-1]) for _ in range(2)], []
        for own, factor in zip(filters, (1, 100), strict=True):
            own.F, own.H, own.R, own.P = (problem[name] for name in (*"ACR", "P0"))
            own.Q = factor * problem["Q"]
        peer = IMMEstimator(filters, np.ones(2), problem["transition"])
        peer.cbar = peer.mu  # It would otherwise take a transition before the first measurement.
        for row in y:
            peer.update(row)
            rows.append((peer.x[:, 0].copy(), peer.P.copy(), peer.mu))
            peer.predict()
        return tuple(map(np.array, zip(*rows, strict=True)))

    names = "mean", "cov", "probability"
    return lambda: dict(zip(names, zip(*map(one, problem["y"]), strict=True), strict=True))


def torch_kf(problem: Problem, device: str) -> Call:
    from torch_kf import GaussianState, KalmanFilter

    given = {name: torch.from_numpy(values).to(device) for name, values in problem.items()}
    y = given["y"].transpose(0, 1).unsqueeze(-1).contiguous()
    series, states = y.shape[1], len(given["A"])

    def call() -> dict:
        peer = KalmanFilter(*(given[name] for name in "ACQR"), inv_t=True)
        start = GaussianState(y.new_zeros(series, states, 1), given["P0"].repeat(series, 1, 1))
        result = peer.rts_smooth(peer.filter(start, y, update_first=True, return_all=True), inplace=True)
        return {"mean": result.mean[..., 0].transpose(0, 1), "cov": result.covariance.transpose(0, 1)}

    return call


def statsmodels_smooth(problem: Problem, device: str) -> Call:
    from statsmodels.tsa.statespace import kalman_smoother

    sensors, states = problem["C"].shape
    matrices = {"transition": "A", "design": "C", "state_cov": "Q", "obs_cov": "R"}

    def one(y: np.ndarray) -> tuple:
        peer = kalman_smoother.KalmanSmoother(
            sensors,
            states,
            selection=np.eye(states),
            **{key: problem[name] for key, name in matrices.items()},
        )
        peer.bind(y)
        peer.initialize_known(np.zeros(states), problem["P0"])
        result = peer.smooth(kalman_smoother.SMOOTHER_STATE | kalman_smoother.SMOOTHER_STATE_COV)
        return result.smoothed_state.T, result.smoothed_state_cov.transpose(2, 0, 1)

    return lambda: dict(zip(("mean", "cov"), zip(*map(one, problem["y"]), strict=True), strict=True))


def ssfortran_smooth(problem: Problem, device: str) -> Call:
    import ssfortran

    states = len(problem["A"])

    def one(y: np.ndarray, Q: np.ndarray) -> tuple:
        peer = ssfortran.Representation(y, k_states=states)
        peer["transition"], peer["design"], peer["obs_cov"] = (problem[name] for name in "ACR")
        peer["state_cov"] = Q
        peer.initialize_known(np.zeros(states), problem["P0"])
        result = peer.smooth()
        return result.smoothed_state.T, result.smoothed_state_cov.transpose(2, 0, 1)

    each_Q = problem["Q"] if problem["Q"].ndim == 3 else [problem["Q"]] * len(problem["y"])
    return lambda: dict(zip(("mean", "cov"), zip(*map(one, problem["y"], each_Q), strict=True), strict=True))


def statsmodels_likelihood(problem: Problem, device: str) -> Call:
    """It starts from all ones, which is far nearer the truth than the prior that torchest is given."""
    from statsmodels.tsa.statespace.mlemodel import MLEModel

    class Variances(MLEModel):
        def transform_params(self, unconstrained: np.ndarray) -> np.ndarray:
            return unconstrained**2

        def untransform_params(self, constrained: np.ndarray) -> np.ndarray:
            return constrained**0.5

        def update(self, params: np.ndarray, **options: bool) -> None:
            params = super().update(params, **options)
            self["state_cov"], self["obs_cov"] = np.diag(params[:2]), np.diag(params[2:])

    def one(y: np.ndarray) -> np.ndarray:
        peer = Variances(y, k_states=2, initialization="stationary")
        peer["transition"], peer["selection"], peer["design"] = (problem[name] for name in "AGC")
        with warnings.catch_warnings(action="ignore"):
            return peer.fit(np.ones(4), disp=False, return_params=True)

    return lambda: {"variances": [one(y) for y in problem["y"]]}


def _a_step_before(problem: Problem) -> np.ndarray:
    """The start for a peer that predicts before its first update."""
    back = np.linalg.inv(problem["A"])
    return back @ (problem["P0"] - problem["Q"]) @ back.T


def kalman_py_smooth(problem: Problem, device: str) -> Call:
    jax = _jax()
    from kalman_py import KalmanFilter

    y, start = jax.device_put(problem["y"][0]), _a_step_before(problem)

    def call() -> dict:
        peer = KalmanFilter(*(problem[name] for name in "ACQR"), np.zeros(len(start)), start)
        result = peer.smooth(peer.filter(y, backend="jax"))
        return jax.block_until_ready({"mean": [result.means], "cov": [result.covs]})

    return call


def kalman_py_online(problem: Problem, device: str) -> Call:
    from kalman_py import KalmanFilter

    rows, start = [None if np.isnan(row).any() else row for row in problem["y"][0]], _a_step_before(problem)

    def call() -> dict:
        peer = KalmanFilter(*(problem[name] for name in "ACQR"), np.zeros(len(start)), start)
        for row in rows:
            peer.predict()
            if row is not None:
                peer.update(row)
        return {"mean": peer.x[None]}

    return call


def turbo_ckf(problem: Problem, device: str) -> Call:
    from turbo_ckf import TurboCKF

    (A, C, Q, R), y, start = (problem[name] for name in "ACQR"), problem["y"][0], _a_step_before(problem)
    every_step = [np.tile(matrix, (len(y), 1, 1)) for matrix in (A, Q)]

    def call() -> dict:
        means, covs, _ = TurboCKF.batch_filter(np.zeros(len(A)), start, y, A, C, Q, R)
        mean, cov = TurboCKF.rts_smooth(means, covs, *every_step)
        return {"mean": mean[None], "cov": cov[None]}

    return call


def fast_kalman_online(problem: Problem, device: str) -> Call:
    import kalman

    given = {"F": "A", "H": "C", "Q": "Q", "R": "R"}
    flat = {key: problem[name].ravel().tolist() for key, name in given.items()}
    flat["P"], rows = _a_step_before(problem).ravel().tolist(), problem["y"][0].tolist()

    def call() -> dict:
        peer = kalman.LinearKalmanFilter(*problem["C"].shape[::-1])
        for key, values in flat.items():
            setattr(peer, key, values)
        for row in rows:
            peer.update(row)
        return {"mean": np.array([peer.x])}

    return call


def filterpy_online(problem: Problem, device: str) -> Call:
    from filterpy.kalman import KalmanFilter

    rows = [None if np.isnan(row).any() else row for row in problem["y"][0]]

    def call() -> dict:
        peer = KalmanFilter(*problem["C"].shape[::-1])
        peer.F, peer.H, peer.Q, peer.R, peer.P = (problem[name] for name in (*"ACQR", "P0"))
        for row in rows:
            peer.update(row)
            peer.predict()
        return {"mean": peer.x_post.T}

    return call
