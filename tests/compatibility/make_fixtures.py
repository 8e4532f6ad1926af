"""Writes a release's fixtures with its own code: python tests/compatibility/make_fixtures.py 0_2"""

import gzip
import json
import os
import pickle
import shutil
import subprocess
import sys
import tempfile
from dataclasses import fields
from importlib import import_module
from itertools import count
from pathlib import Path
from unittest.mock import patch

import numpy as np
import yaml

COMMITS = {"0_1": "f5a4265", "0_2": "48a7fe8"}
HERE = Path(__file__).resolve().parent


def run_in_the_release(release):
    fixtures = HERE / f"release_{release}"
    with tempfile.TemporaryDirectory() as checkout:
        archive = subprocess.run(
            ["git", "archive", COMMITS[release]], cwd=HERE.parents[1], check=True, capture_output=True
        )
        subprocess.run(["tar", "-x", "-C", checkout], input=archive.stdout, check=True)
        shutil.rmtree(Path(checkout, "tests/compatibility"), ignore_errors=True)
        shutil.copytree(HERE, Path(checkout, "tests/compatibility"))
        shutil.rmtree(fixtures, ignore_errors=True)
        fixtures.mkdir()
        environment = os.environ | {"PYTHONPATH": checkout}
        command = [sys.executable, __file__, release, checkout]
        subprocess.run(command, cwd=fixtures, env=environment, check=True)
        # As if the release had been installed and run somewhere that no longer exists.
        for path in (*fixtures.rglob("*.yaml"), *fixtures.rglob("*.json")):
            text = path.read_text("utf-8").replace(checkout, "/old/site-packages")
            path.write_text(text.replace(str(fixtures), "/old/work"), "utf-8")


def write_interface(checkout):
    import torchest as te
    from tests.compatibility.recording import members_of, signature_of
    from torchest import runner
    from torchest.runner.algorithms.interface import Outcome, Problem, adapter
    from torchest.runner.config import keys
    from torchest.runner.data import DataConfig

    assert Path(te.__file__).is_relative_to(checkout)
    public = {name: getattr(te, name) for name in te.__all__}
    callables = {name: x for name, x in public.items() if not name.endswith(("Error", "Warning"))}
    callables |= {
        f"{name}.{member}": getattr(kind, member)
        for name, kind in callables.items()
        for member in ("step", "replace", "to", "to_frame", "plot", "summary")
        if hasattr(kind, member)
    }
    extension = {"Outcome": Outcome, "Problem": Problem, "adapter": adapter}
    extension |= {name: getattr(runner, name) for name in getattr(runner, "__all__", ())}
    interface = {
        "signatures": {name: signature_of(x) for name, x in (callables | extension).items()},
        "members": {name: members_of(x) for name, x in (public | extension).items() if isinstance(x, type)},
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


def write_objects(program):
    import torchest as te
    from tests.compatibility.recording import values_of

    objects = {"models": program.models(), "results": program.results()}
    np.savez_compressed("values.npz", **values_of(objects["models"] | objects["results"]))
    objects["online"] = [
        (name, case.stop, case.run(case.stop)) for name, case in program.online_cases().items()
    ]
    objects["names"] = {name: getattr(te, name) for name in te.__all__}
    Path("objects.pickle.gz").write_bytes(gzip.compress(pickle.dumps(objects), mtime=0))


def write_runs(program):
    from torchest.runner.cli import run_command
    from torchest.runner.montecarlo.study import Study

    random = np.random.default_rng(0)
    levels = random.normal(size=(60, 2)).cumsum(0) + random.normal(size=(60, 2))
    Path("log.csv").write_text(
        "t,a,b\n" + "".join(f"{k},{a:.3f},{b:.3f}\n" for k, (a, b) in enumerate(levels))
    )

    def interrupted(arguments, chunks):
        counter, run_chunk = count(), Study.run_chunk

        def run_some(*given):
            if next(counter) == chunks:
                raise KeyboardInterrupt
            return run_chunk(*given)

        with patch.object(Study, "run_chunk", run_some):
            assert run_command(arguments) == 130

    for name, arguments in (program.RUNS | {"study": program.STUDY}).items():
        assert run_command([*arguments, f"hydra.run.dir={name}"]) == 0
    interrupted([*program.STUDY, "hydra.run.dir=half_done"], chunks=1)
    for name, arguments in program.SWEEPS.items():
        assert run_command([*arguments, f"hydra.sweep.dir={name}"]) == 0
        interrupted([*arguments, f"hydra.sweep.dir=half_done_{name}"], chunks=4)
        Path(name, "sweep.png").unlink()
    for pictures in [*Path().rglob("figures"), *Path().rglob("tensorboard")]:
        shutil.rmtree(pictures)


if __name__ == "__main__":
    if len(sys.argv) == 2:
        run_in_the_release(sys.argv[1])
    else:
        program = import_module(f"tests.compatibility.program_{sys.argv[1]}")
        write_interface(sys.argv[2])
        write_objects(program)
        write_runs(program)
