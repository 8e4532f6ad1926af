"""Runs every linear estimator on a case, and says whether it was right, warned, or silently wrong."""

import warnings
from dataclasses import replace

import numpy as np
import torch

import torchest as te
from tests.precision import field_models, referee

# Of the mean in standard deviations, of the standard deviation, and of the log-likelihood.
TOLERANCES = {torch.float64: (0.01, 0.01, 0.01), torch.float32: (0.5, 0.05, 0.5)}
LAG = 4


def error_of(mean, std, expected, dtype, floor=0.0):
    """The largest error, as a multiple of what is allowed. Deviations below `floor` count as zero."""
    mean, std = (np.asarray(x, dtype=float) for x in (mean, std))
    true_mean, variance = expected
    unknown = variance > referee.HUGE
    true_std = np.sqrt(np.where(unknown, 1, variance.clip(0)))
    floor = floor + torch.finfo(dtype).tiny ** 0.5
    of_mean, of_std, _ = TOLERANCES[dtype]
    storage = np.abs(true_mean) * max(torch.finfo(dtype).eps, 1e-13)
    with np.errstate(all="ignore"):
        off = np.abs(mean - true_mean) / (of_mean * true_std + storage + floor)
        error = np.maximum(
            np.where(np.isnan(true_mean), 0, off), np.abs(std - true_std) / (of_std * true_std + floor)
        )
    error = np.where(unknown, np.where(std > 1e-5 * referee.HUGE**0.5, 0, np.inf), error)
    error = np.where((variance > torch.finfo(dtype).max) & np.isinf(std), 0, error)
    return np.nan_to_num(error, nan=np.inf, posinf=np.inf).max()


class Judge:
    def __init__(self, case, dtype):
        self.case, self.dtype = case, dtype
        self.expected, self.log_likelihood = referee.solve(case)
        self.middle = len(case.y) // 2

    def floor(self, name):
        """With a noise-free sensor or relation, a variance can be zero, or fall towards it for ever."""
        if "S" not in self.case.matrices and self.case.at("R", 0).diagonal().all():
            return 0.0
        if name in ("process", "measurement"):
            return 1e-6 * np.sqrt(self.case.at("Q" if name == "process" else "R", 0).diagonal())
        variance = self.expected["innovation" if name == "innovation" else "predicted"][1]
        usual = np.where((variance < referee.HUGE) & (variance > 1e-100), variance, np.inf).min(0)
        noise = (self.case.at("G", 0) @ self.case.at("Q", 0) @ self.case.at("G", 0).T).diagonal()
        size = np.nan_to_num(np.abs(self.case.y)).max(0) * 1e-6 if name == "innovation" else np.sqrt(noise)
        return 1e-6 * np.maximum(np.sqrt(np.where(np.isinf(usual), 0, usual)), size)

    def gaussian(self, found, name, steps=slice(None), own=slice(None), expected=None):
        wanted = [part[steps] for part in (expected or self.expected)[name]]
        return error_of(found.mean[own], found.std[own], wanted, self.dtype, self.floor(name))

    def likelihood(self, found):
        allowed = TOLERANCES[self.dtype][2] + abs(self.log_likelihood) * max(
            torch.finfo(self.dtype).eps, 1e-9
        )
        return np.nan_to_num(abs(float(found) - self.log_likelihood) / allowed, nan=np.inf)

    def given_only(self, steps):
        y = np.full_like(self.case.y, np.nan)
        y[steps] = self.case.y[steps]
        return referee.solve(replace(self.case, y=y))[0]

    def kalman_filter(self, model, y, u):
        result = te.kalman_filter(model, y, u)
        errors = [
            self.gaussian(getattr(result, name), name) for name in ("predicted", "filtered", "innovation")
        ]
        return max(*errors, self.likelihood(result.log_likelihood))

    def smooth(self, model, y, u):
        result = te.smooth(model, y, u)
        return max(self.gaussian(result.state, "state"), self.likelihood(result.log_likelihood))

    def forecast(self, model, y, u):
        ahead = slice(-field_models.FORECAST, None)
        result = te.forecast(model, y[: ahead.start], u, steps=field_models.FORECAST)
        return max(
            self.gaussian(result.state, "predicted", ahead),
            self.gaussian(result.measurement, "innovation", ahead),
        )

    def online(self, model, y, u):
        running = te.OnlineFilter(model)
        steps = [running.step(row, None if u is None else u[k]) for k, row in enumerate(y)]
        mean, cov = (torch.stack([getattr(step, name) for step in steps]) for name in ("mean", "cov"))
        return self.gaussian(te.Gaussian(mean, cov), "filtered")

    def noises(self, result, *place):
        return max(self.gaussian(getattr(result, name), name, *place) for name in ("process", "measurement"))

    def smooth_noise(self, model, y, u):
        return self.noises(te.smooth_noise(model, y, u))

    def fixed_lag(self, model, y, u):
        expected = self.given_only(slice(self.middle + LAG + 1))
        return self.noises(te.smooth_noise(model, y, u, lag=LAG), self.middle, self.middle, expected)

    def smooth_noise_at(self, model, y, u):
        return self.noises(te.smooth_noise_at(model, y, u, step=self.middle), self.middle, -1)

    def smooth_two_filter(self, model, y, u):
        result, later = te.smooth_two_filter(model, y, u), self.given_only(slice(self.middle, None))
        backward = self.gaussian(result.backward, "state", self.middle, self.middle, later)
        first = self.gaussian(result.backward, "state", 0, 0)
        return max(
            self.gaussian(result.state, "state"), self.gaussian(result.forward, "filtered"), backward, first
        )

    def add_channel(self, model, y, u):
        """The last sensor is added to the others. A lone one is added to its own even steps."""
        if model.S is not None:
            return None
        C, R = (self.case.matrices[name] for name in "CR")
        first, rest = y.clone(), y[:, -1:].clone()
        first[1 :: 2 if model.sensors == 1 else 1, -1] = np.nan
        rest[~first[:, -1].isnan()] = np.nan
        sensor = {"C": te.PerStep(C[:, -1:]) if C.ndim == 3 else C[-1:], "R": R[-1:, -1:]}
        return self.gaussian(
            te.add_channel(te.smooth_two_filter(model, first, u), rest, **sensor).state, "state"
        )

    def verdict(self, estimator):
        """ "right", "warned" or "wrong"; None where it does not apply. A warning is never "right"."""
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", te.EstimationWarning)
            try:
                self.error = getattr(self, estimator)(*field_models.arguments(self.case, self.dtype))
            except te.InputError as refusal:
                self.error, self.said = np.inf, str(refusal)
                return "warned"
        if self.error is None:
            return None
        self.said = " ".join(str(w.message) for w in caught if w.category is te.EstimationWarning)
        return "warned" if self.said else "right" if self.error <= 1 else "wrong"


ESTIMATORS = (
    *("kalman_filter", "smooth", "forecast", "online", "smooth_noise"),
    *("fixed_lag", "smooth_noise_at", "smooth_two_filter", "add_channel"),
)
