"""The sizes of exported filters on a Cortex-M4F, in bytes. It needs arm-none-eabi-gcc.

python experiments/firmware.py
"""

import re
import subprocess
import tempfile
from pathlib import Path

import numpy as np

import torchest as te
from torchest.models import examples

TARGET = ["-mcpu=cortex-m4", "-mthumb", "-mfpu=fpv4-sp-d16", "-mfloat-abi=hard", "-Os", "-fno-math-errno"]
SOURCE = """
#include "filter.h"
filter_state state;
int update(filter_state *s, const float *y, const float *u) { return filter_update(s, y, u); }
int predict(filter_state *s, const float *u) { return filter_predict(s, u); }
"""


def tracker(axes: int, order: int) -> te.ContinuousModel:
    n = axes * order
    return te.ContinuousModel(
        A=np.eye(n, k=axes), G=np.eye(n)[:, -axes:], C=np.eye(axes, n), Q=1, R=1, dt=0.1
    )


def main() -> None:
    arm = te.NonlinearModel(
        f=examples.motor_arm_f, h=examples.motor_arm_h, Q=0.01, R=[9, 9], P0=[0.1] * 3, b0=[0, 0], Pb0=0.1
    )
    filters = {
        "4 states, 2 sensors": (tracker(2, 2), {}),
        "the same, `robust`": (tracker(2, 2), {"robust": True}),
        "9 states, 3 sensors": (tracker(3, 3), {}),
        "5 states, extended": (arm, {"u": np.ones(16)}),
    }
    for name, (model, options) in filters.items():
        with tempfile.TemporaryDirectory() as folder:
            te.export_c(model, Path(folder, "filter.h"), dtype="float32", **options)
            Path(folder, "use.c").write_text(SOURCE)
            subprocess.run(
                ["arm-none-eabi-gcc", *TARGET, "-fstack-usage", "-c", "use.c"], cwd=folder, check=True
            )
            code, _, state = subprocess.check_output(["arm-none-eabi-size", "use.o"], cwd=folder).split()[6:9]
            stack = max(map(int, re.findall(r"\t(\d+)\t", Path(folder, "use.su").read_text())))
        print(f"| {name} | {int(code):,} | {int(state):,} | {stack:,} |", flush=True)


if __name__ == "__main__":
    main()
