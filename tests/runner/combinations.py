"""Any choice of the shipped groups gives a result or a clear refusal.

`python -m tests.runner.combinations` runs the whole product, which takes about half an hour.
"""

import contextlib
import io
import random
import tempfile
from collections import Counter
from itertools import product
from pathlib import Path
from unittest.mock import patch

from torchest.errors import InputError
from torchest.runner.config.catalog import SHIPPED, Catalog, read_config
from torchest.runner.config.plan import make_plan
from torchest.runner.folder import Placement
from torchest.runner.job import run_job

GROUPS = ("model", "noise", "prior", "algorithm")
CATALOG = Catalog()
OPTIONS = {group: CATALOG.names(group) for group in GROUPS}
_BASE = {
    key: v for key, v in read_config(SHIPPED / "config.yaml").items() if key not in ("defaults", "hydra")
}


def plan_of(*names):
    """As Hydra would compose it, in a hundredth of the time."""
    choices = dict(zip(GROUPS, names, strict=True))
    config = _BASE | {group: CATALOG.load(group, name) for group, name in choices.items()}
    if "max_iterations" in config["algorithm"]:
        config["algorithm"]["max_iterations"] = 2
    return make_plan(config | {"runs": 2, "steps": 40}, list(GROUPS), choices | {"experiment": None}, CATALOG)


def refusal(*names):
    """The message, or None if there is a result. Anything else is raised."""
    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.redirect_stdout(io.StringIO()),
        contextlib.redirect_stderr(io.StringIO()),
        patch("torchest.runner.report.figures.save_figures", return_value=[]),
        patch("torchest.runner.report.tensorboard.write_events"),
    ):
        try:
            run_job(plan_of(*names), CATALOG, Placement(Path(folder)))
        except InputError as error:
            return str(error)
        assert (Path(folder) / "summary.json").exists()
    return None


if __name__ == "__main__":
    everything, found = list(product(*OPTIONS.values())), Counter()
    random.Random(0).shuffle(everything)
    for count, names in enumerate(everything, start=1):
        try:
            found[refusal(*names) or "a result"] += 1
        except Exception as error:
            found["a traceback"] += 1
            print(*names, repr(error)[:200], flush=True)
        if count % 500 == 0:
            print(f"{count} of {len(everything)}", flush=True)
    for outcome, count in found.most_common():
        print(count, outcome)
    raise SystemExit(found["a traceback"] > 0)
