"""A finished run or sweep, read from its folder."""

import os
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torchest._compatibility import Pickled
from torchest.errors import InputError
from torchest.runner.report.summaries import found_jobs, read_json, rows_of, sweep_rows

if TYPE_CHECKING:
    from pandas import DataFrame


@dataclass(frozen=True, eq=False)
class Run(Pickled):
    """The results in one folder, of a run or of a sweep. Each file is read when it is first asked for.

    Attributes
    ----------
    folder : Path
    summary : dict
        The run's `summary.json`. For a sweep, `jobs` lists each job's `folder`, `values` and `error`.
    table : DataFrame
        The statistics, with a row for each scheme, and in a sweep for each job and scheme.
    runs : DataFrame
        `runs.csv`: a row for each simulated run, or each series of a data file.
    estimates : DataFrame
        `estimates.csv`: a row for each step of a data file.
    jobs : list of Run
        The jobs of a sweep that have results. In a sweep, `runs` and `estimates` stack theirs.
    """

    folder: Path
    summary: dict[str, Any] = field(repr=False)

    @cached_property
    def jobs(self) -> list["Run"]:
        return [load(self.folder / job["folder"]) for job in self._finished()]

    @cached_property
    def table(self) -> "DataFrame":
        import pandas as pd

        is_sweep = "jobs" in self.summary
        return pd.DataFrame(sweep_rows(self.folder, self.summary) if is_sweep else rows_of(self.summary))

    @cached_property
    def runs(self) -> "DataFrame":
        return self._frame("runs")

    @cached_property
    def estimates(self) -> "DataFrame":
        return self._frame("estimates")

    def _finished(self) -> list[dict[str, Any]]:
        return [job for job in self.summary.get("jobs", []) if job["error"] is None]

    def _frame(self, name: str) -> "DataFrame":
        import pandas as pd

        if "jobs" in self.summary:
            frames = []
            for job, own in zip(self._finished(), self.jobs, strict=True):
                frame = getattr(own, name)
                labels = {"job": job["folder"]} | job["values"]
                if len(own.table["scheme"].unique()) == 1 and "scheme" not in frame:
                    labels["scheme"] = own.table["scheme"][0]
                values = pd.DataFrame([labels] * len(frame))
                frames.append(pd.concat([values, frame], axis=1))
            return pd.concat(frames, ignore_index=True) if frames else pd.DataFrame()
        path = self.folder / f"{name}.csv"
        if not path.is_file():
            raise InputError(f"{self.folder} has no {path.name}. Only a data file gives estimates by step.")
        # Only an empty cell is missing: a series may be named NA.
        return pd.read_csv(path, keep_default_na=False, na_values=[""])


def load(folder: str | os.PathLike[str]) -> Run:
    """Open the results of a run or a sweep, of this release or an earlier one.

    It needs neither torch nor the code of the run's algorithms, and runs nothing that the folder holds.

    Parameters
    ----------
    folder : str or path
        What `hydra.run.dir` or `hydra.sweep.dir` named. An unfinished sweep gives the jobs that finished.

    Returns
    -------
    Run

    Examples
    --------
    >>> import torchest as te
    >>> from torchest.runner import load
    >>> load("study").runs["Q11"].mean().round(1)  # doctest: +SKIP
    0.5
    """
    path = Path(folder).expanduser().absolute()
    if (path / "summary.json").is_file():
        return Run(path, read_json(path / "summary.json"))
    if (path / "sweep.json").is_file():
        return Run(path, read_json(path / "sweep.json"))
    if (path / "multirun.yaml").is_file() and (found := Run(path, found_jobs(path)))._finished():
        return found
    has_begun = any((path / name).is_file() for name in ("config.yaml", "multirun.yaml"))
    cure = "Finish it with resume=true." if has_begun else "Give a results folder."
    raise InputError(f"{path} holds no finished run or sweep. {cure}")
