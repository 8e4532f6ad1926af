"""How far the heading of an IMU at rest moves while its magnetometer is disturbed.

The log is `imu/sensor_data.csv` of docs/architecture.md. The device is turned by hand, and then lies still.
"""

import argparse
import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor

import torchest as te

# The rows at rest, with the disturbance between them.
AT_REST, DISTURBED = slice(9800, 11900), slice(10100, 11500)
MAGNETOMETER = [3, 4, 5]


def turn(x: Tensor, b: None, u: Tensor, k: Tensor) -> Tensor:
    """x is roll, pitch and heading, and u is the gyroscope's three angles over the step."""
    roll, pitch, _ = x
    level = u[1] * roll.sin() + u[2] * roll.cos()
    return x + torch.stack(
        [u[0] + level * pitch.tan(), u[1] * roll.cos() - u[2] * roll.sin(), level / pitch.cos()]
    )


def sense(x: Tensor, b: None, u: Tensor, k: Tensor) -> Tensor:
    """Gravity in g, and the earth's field in microtesla, along the device's axes."""
    (sr, sp, sh), (cr, cp, ch) = x.sin(), x.cos()
    up = torch.stack([-sp, sr * cp, cr * cp])
    north = torch.stack([cp * ch, sr * sp * ch - cr * sh, cr * sp * ch + sr * sh])
    return torch.cat([up, 15.3 * north - 40.7 * up])


def heading_moved(path: Any, **options: Any) -> tuple[float, float]:
    """In degrees; and the share of the disturbed readings that were left out."""
    log = np.loadtxt(path, delimiter=",", skiprows=1)
    y, u = log[:-1, 4:], np.radians(log[:-1, 1:4]) * np.diff(log[:, :1], axis=0)
    # The magnetometer is the slower sensor, and the log repeats its last reading.
    y[1:, 3:][(np.diff(y[:, 3:], axis=0) == 0).all(1)] = np.nan
    model = te.NonlinearModel(f=turn, h=sense, Q=1e-7, R=[0.05**2] * 3 + [1] * 3, x0=[0, 0, 0], P0=0.01)
    result = te.extended_kalman_filter(model, y, u, **options)
    heading = result.state.mean[AT_REST, 2].rad2deg()
    marked = 0 if result.outliers is None else result.outliers[DISTURBED, 3:].sum().item()
    return (heading - heading[0]).abs().max().item(), marked / np.isfinite(y[DISTURBED, 3:]).sum()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path")
    path = parser.parse_args().path
    warnings.simplefilter("ignore", te.EstimationWarning)
    together = {"robust": True, "together": [MAGNETOMETER]}
    for options in (
        {},
        {"robust": True},
        {"robust": True, "patience": None},
        together,
        together | {"patience": None},
    ):
        print("{:.2f} degrees, {:.0%} left out, with".format(*heading_moved(path, **options)), options)


if __name__ == "__main__":
    main()
