"""The command line: read the arguments, then let Hydra compose and launch each job."""

import argparse
import shlex
import sys
from functools import partial
from pathlib import Path
from typing import Any, NoReturn

from torchest import __version__
from torchest.errors import InputError
from torchest.runner.config.catalog import Catalog
from torchest.runner.help import help_text

MISTAKE = 2
INTERRUPTED = 130


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See torchest --help.")


def run_command(arguments: list[str]) -> int:
    """Run `torchest` with these arguments, and return its exit code."""
    try:
        options = _parse(arguments)
        if options.version:
            print(f"torchest {__version__}")
            return 0
        catalog = Catalog(options.config_dir)
        if options.help or not arguments:
            print(help_text(catalog))
            return 0
        return _launch(options, catalog)
    except InputError as error:
        return _report_mistake(str(error))
    except OSError as error:
        return _report_mistake(
            f"{error}. Check the path, and that hydra.run.dir is a folder with room to write."
        )
    except KeyboardInterrupt:
        return INTERRUPTED


def _report_mistake(message: str) -> int:
    print(f"torchest: {message}", file=sys.stderr)
    return MISTAKE


def _parse(arguments: list[str]) -> argparse.Namespace:
    # Hydra's own parser, which @hydra.main builds, cannot be constructed on Python 3.14.
    parser = _Parser(add_help=False, allow_abbrev=False)
    parser.add_argument("overrides", nargs="*")
    parser.add_argument("--help", "-h", action="store_true")
    parser.add_argument("--version", action="store_true")
    parser.add_argument("--multirun", "-m", action="store_true")
    parser.add_argument("--config-dir", "-cd", action="append", type=Path, default=[])
    parser.add_argument("--cfg", "-c", choices=["job", "hydra", "all"])
    return parser.parse_intermixed_args(arguments)


def _launch(options: argparse.Namespace, catalog: Catalog) -> int:
    # Imported late, so that --help and --version answer at once.
    from torchest.runner.config.composer import composer
    from torchest.runner.config.overrides import key_of, to_hydra
    from torchest.runner.task import hydra_task

    idle, meant = ("run", "sweep") if options.multirun else ("sweep", "run")
    if f"hydra.{idle}.dir" in map(key_of, options.overrides):
        raise InputError(f"hydra.{idle}.dir would have no effect: a {meant}'s folder is hydra.{meant}.dir.")
    overrides, task = to_hydra(options.overrides, catalog), partial(hydra_task, catalog)
    with composer(catalog, [key_of(override) for override in overrides]) as hydra:
        if options.cfg:
            hydra.show_cfg("config", overrides, options.cfg, package=None)
            return 0
        if not options.multirun:
            return _exit_code(hydra.run("config", task, overrides, with_log_configuration=False).return_value)
        return _sweep(hydra, task, [*overrides, "hydra.mode=MULTIRUN"])


def _sweep(hydra: Any, task: Any, overrides: list[str]) -> int:
    from hydra.types import RunMode

    config = hydra.compose_config("config", overrides, RunMode.MULTIRUN)
    if (Path(config.hydra.sweep.dir) / "multirun.yaml").exists() and "++resume=true" not in overrides:
        raise InputError(
            f"hydra.sweep.dir: {config.hydra.sweep.dir} holds an earlier sweep. Choose a new folder."
        )
    jobs = [job for batch in hydra.multirun("config", task, overrides) or [] for job in batch]
    codes = [_exit_code(job.return_value, f"job {number}: ") for number, job in enumerate(jobs)]
    if 0 in codes:
        folder = Path(jobs[0].hydra_cfg.hydra.runtime.output_dir).parent
        print(
            f"To compare the jobs, open the HParams tab of: tensorboard --logdir {shlex.quote(str(folder))}"
        )
    return max(codes, default=0)


def _exit_code(outcome: int | str, where: str = "") -> int:
    return outcome if isinstance(outcome, int) else _report_mistake(where + outcome)
