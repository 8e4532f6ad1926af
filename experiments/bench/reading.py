"""Reading a clean CSV, against pandas."""

import statistics
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

from torchest.io import DataConfig, read_record


def reading_seconds(rows: int = 1_000_000, repeats: int = 9) -> tuple[float, float]:
    """Median seconds for `read_record` and for `pandas.read_csv`, on a time and two measured columns."""
    walks = np.random.default_rng(0).normal(size=(rows, 2)).cumsum(axis=0).round(6)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "log.csv"
        pd.DataFrame({"t": np.arange(rows) / 100, "x": walks[:, 0], "y": walks[:, 1]}).to_csv(
            path, index=False
        )

        def ours() -> np.ndarray:
            return read_record(DataConfig(path=path, time="t"), irregular=False).y[0]

        np.testing.assert_array_equal(ours(), walks)
        pairs = [(_seconds(ours), _seconds(lambda: pd.read_csv(path))) for _ in range(repeats)]
    return statistics.median(pair[0] for pair in pairs), statistics.median(pair[1] for pair in pairs)


def _seconds(call: Callable[[], object]) -> float:
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


if __name__ == "__main__":
    print("torchest {:.3f} s, pandas {:.3f} s".format(*reading_seconds()))
