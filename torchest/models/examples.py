"""The systems that the shipped configs name. Each f and h handles one step of one series."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchest.errors import InputError


@dataclass(frozen=True, eq=False)
class LinearFunction:
    """The f or h of a linear plant with a bias: `of_state x + of_bias b + of_input u`."""

    of_state: Tensor
    of_bias: Tensor | None = None
    of_input: Tensor | None = None

    def __call__(self, x: Tensor, b: Tensor, u: Tensor | None, k: Tensor) -> Tensor:
        value = self.of_state.to(x) @ x
        if self.of_bias is not None:
            value = value + self.of_bias.to(x) @ b
        if self.of_input is None:
            return value
        if (given := 0 if u is None else len(u)) != self.of_input.shape[-1] or u is None:
            raise InputError(f"u has {given} column(s), but B and D take {self.of_input.shape[-1]}.")
        return value + self.of_input.to(x) @ u


def zhou_wang_f(x: Tensor, b: Tensor, u: Tensor, k: Tensor) -> Tensor:
    """The example of Zhou and Wang's separate-bias paper: one state, one bias and one input."""
    return x - 0.058 * x * x + 0.02 * u + 0.4 * b


def zhou_wang_h(x: Tensor, b: Tensor, u: Tensor, k: Tensor) -> Tensor:
    return 0.5 * x * x + 0.3 * b


def zhou_wang_bias(steps: int, seed: int = 0) -> np.ndarray:
    """That example's true bias `(steps, 1)`: two jumps, a ramp and a fourth root, with a slight jitter."""
    jitter = 0.0002 * np.random.default_rng(seed).standard_normal(steps)
    bias = np.zeros(steps)
    for k in range(steps - 1):
        if 1200 <= k < 1400:
            level = (bias[1200] - 0.3) * (k - 1199) ** 0.25
        else:
            level = bias[k] + 0.3 * (k == 499) - 0.2 * (k == 699) + 0.002 * (900 <= k < 1100)
        bias[k + 1] = level + jitter[k]
    return bias[:, None]


def motor_arm_f(x: Tensor, b: Tensor, u: Tensor, k: Tensor) -> Tensor:
    """A DC motor that lifts an arm against gravity, in Euler steps of 0.02 s.

    x is the angle (rad), the speed (rad/s) and the current (A). u is the commanded voltage, and b[0] is the
    drive's fault: the volts by which it misses that command.
    """
    angle, speed, current = x.unbind()
    acceleration = 5.0 * current - 9.81 * torch.sin(angle) - 2.0 * speed
    resistance, inductance, back_emf = 2.0, 0.2, 0.5
    current_rate = (u[0] + b[0] - resistance * current - back_emf * speed) / inductance
    return x + 0.02 * torch.stack([speed, acceleration, current_rate])


def motor_arm_h(x: Tensor, b: Tensor, u: Tensor, k: Tensor) -> Tensor:
    """The angle, and the current as read by a sensor that is off by b[1] amperes."""
    return torch.stack([x[0], x[2] + b[1]])


def jumping_level_f(x: Tensor, b: Tensor, u: Tensor | None, k: Tensor) -> Tensor:
    """The state is a passing disturbance, which halves at each step."""
    return 0.5 * x


def jumping_level_h(x: Tensor, b: Tensor, u: Tensor | None, k: Tensor) -> Tensor:
    """The bias is the level."""
    return b + x


def pendulum_f(x: Tensor, b: Tensor | None, u: Tensor | None, k: Tensor) -> Tensor:
    """The angle (rad) and speed (rad/s) of a lightly damped pendulum of 1 m, in steps of 0.05 s."""
    speed = x[1] - 0.05 * (9.81 * torch.sin(x[0]) + 0.2 * x[1])
    return torch.stack([x[0] + 0.05 * speed, speed])


def pendulum_h(x: Tensor, b: Tensor | None, u: Tensor | None, k: Tensor) -> Tensor:
    """How far the bob is to the side, in m."""
    return torch.sin(x[:1])


def radar_f(x: Tensor, b: Tensor | None, u: Tensor | None, k: Tensor) -> Tensor:
    """A position (m) and a velocity (m/s) in the plane, in steps of 1 s."""
    return torch.cat([x[:2] + x[2:], x[2:]])


def radar_h(x: Tensor, b: Tensor | None, u: Tensor | None, k: Tensor) -> Tensor:
    """The range (m) and the bearing (rad) from the origin."""
    return torch.stack([torch.sqrt(x[0] ** 2 + x[1] ** 2), torch.atan2(x[1], x[0])])


def turning_f(
    x: Tensor, b: Tensor | None, u: Tensor | None, k: Tensor, *, turn: Tensor | float = 0.0
) -> Tensor:
    """As `radar_f`, but the velocity turns left by `turn` radians in each step."""
    angle = torch.zeros_like(k) + turn
    velocity = torch.stack([angle.cos() * x[2] - angle.sin() * x[3], angle.sin() * x[2] + angle.cos() * x[3]])
    return torch.cat([x[:2] + (x[2:] + velocity) / 2, velocity])


def manoeuvre_f(x: Tensor, b: Tensor | None, u: Tensor | None, k: Tensor) -> Tensor:
    """A target that turns left at 0.08 rad/s from 30 s to 45 s, and right at 0.12 rad/s from 70 s to 90 s."""
    left, right = (((k >= start) & (k < stop)).to(x) for start, stop in ((30, 45), (70, 90)))
    return turning_f(x, b, u, k, turn=0.08 * left - 0.12 * right)


def squared_f(x: Tensor, b: Tensor | None, u: Tensor | None, k: Tensor) -> Tensor:
    return 0.98 * x


def squared_h(x: Tensor, b: Tensor | None, u: Tensor | None, k: Tensor) -> Tensor:
    """It cannot tell x from -x."""
    return x * x


def random_system(generator: np.random.Generator) -> dict[str, np.ndarray]:
    """A stable system with three states, one process noise and two sensors, for `model.sample`.

    A is a random matrix, scaled so that its largest pole lies between 0.5 and 0.95 in size. The noise input
    and each row of C are random unit vectors. The variances are log-uniform between 0.1 and 10.
    """
    A, G, C = (generator.standard_normal(shape) for shape in ((3, 3), (3, 1), (2, 3)))
    return {
        "A": A * generator.uniform(0.5, 0.95) / np.abs(np.linalg.eigvals(A)).max(),
        "G": G / np.linalg.norm(G),
        "C": C / np.linalg.norm(C, axis=1, keepdims=True),
        "Q": 10 ** generator.uniform(-1, 1, 1),
        "R": 10 ** generator.uniform(-1, 1, 2),
    }


def changing_q(steps: int) -> np.ndarray:
    return np.where(np.arange(steps) < 2 * steps / 3, 0.2, 2.0)


def changing_r(steps: int) -> np.ndarray:
    return np.where(np.arange(steps) < steps / 3, 1.0, 5.0)
