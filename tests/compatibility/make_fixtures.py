"""Writes `release_0_1/` with that release's own code: python tests/compatibility/make_fixtures.py"""

import gzip
import json
import os
import pickle
import shutil
import subprocess
import sys
import tempfile
from dataclasses import fields
from pathlib import Path
from unittest.mock import patch

import numpy as np
import yaml

RELEASE = "f5a4265"
HERE = Path(__file__).resolve().parent
FIXTURES = HERE / "release_0_1"


def run_in_the_release():
    with tempfile.TemporaryDirectory() as checkout:
        archive = subprocess.run(
            ["git", "archive", RELEASE], cwd=HERE.parents[1], check=True, capture_output=True
        )
        subprocess.run(["tar", "-x", "-C", checkout], input=archive.stdout, check=True)
        shutil.rmtree(FIXTURES, ignore_errors=True)
        FIXTURES.mkdir()
        environment = os.environ | {"PYTHONPATH": checkout}
        subprocess.run([sys.executable, __file__, checkout], cwd=FIXTURES, env=environment, check=True)
        # As if the release had been installed somewhere that no longer exists.
        for path in (*FIXTURES.rglob("*.yaml"), *FIXTURES.rglob("*.json")):
            path.write_text(path.read_text("utf-8").replace(checkout, "/old/site-packages"), "utf-8")


def write_interface(checkout):
    import programs

    import torchest as te
    from torchest.runner.algorithms.interface import Outcome, Problem, adapter
    from torchest.runner.config import keys
    from torchest.runner.data import DataConfig

    assert Path(te.__file__).is_relative_to(checkout)
    public = {name: getattr(te, name) for name in te.__all__}
    callables = {name: x for name, x in public.items() if not name.endswith(("Error", "Warning"))}
    callables |= {"OnlineFilter.step": te.OnlineFilter.step}
    extension = {"Outcome": Outcome, "Problem": Problem, "adapter": adapter}
    interface = {
        "signatures": {name: programs.signature_of(x) for name, x in (callables | extension).items()},
        "members": {
            name: programs.members_of(x) for name, x in (public | extension).items() if isinstance(x, type)
        },
        "keys": {"top": keys.TOP_LEVEL, "scenario": keys.SCENARIO, "scheme": keys.SCHEME, **keys.SECTIONS}
        | {"data": [field.name for field in fields(DataConfig)]},
        "configs": {
            f"{path.parent.name}/{path.stem}": yaml.safe_load(path.read_text("utf-8"))
            for path in sorted(Path(checkout).glob("conf/*/*.yaml"))
        },
    }
    lines = [
        f' "{part}": {{\n' + ",\n".join(f'  "{k}": {json.dumps(v)}' for k, v in entries.items()) + "\n }"
        for part, entries in interface.items()
    ]
    Path("interface.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


def write_objects():
    import programs

    objects = {"models": programs.models(), "results": programs.results()}
    objects["online"] = programs.online_filters()
    arrays = {}
    for name, value in (objects["models"] | objects["results"]).items():
        arrays |= programs.arrays_of(value, name)
    np.savez_compressed("values.npz", **arrays)
    Path("objects.pickle.gz").write_bytes(gzip.compress(pickle.dumps(objects), mtime=0))


def write_runs():
    import programs

    from torchest.runner.cli import run_command
    from torchest.runner.montecarlo.study import Study

    random = np.random.default_rng(0)
    levels = random.normal(size=(60, 2)).cumsum(0) + random.normal(size=(60, 2))
    Path("log.csv").write_text(
        "t,a,b\n" + "".join(f"{k},{a:.3f},{b:.3f}\n" for k, (a, b) in enumerate(levels))
    )
    for name, arguments in (programs.RUNS | {"study": programs.STUDY}).items():
        assert run_command([*arguments, f"hydra.run.dir={name}"]) == 0
        for pictures in ("figures", "tensorboard"):
            shutil.rmtree(Path(name, pictures))

    def first_chunk_only(study, runs, advance, run_chunk=Study.run_chunk):
        if runs.start:
            raise KeyboardInterrupt
        return run_chunk(study, runs, advance)

    with patch.object(Study, "run_chunk", first_chunk_only):
        assert run_command([*programs.STUDY, "hydra.run.dir=half_done"]) == 130


if __name__ == "__main__":
    if len(sys.argv) == 1:
        run_in_the_release()
    else:
        write_interface(sys.argv[1])
        write_objects()
        write_runs()
