"""The function that Hydra launches for each job, in this process or in a launcher's worker."""

import importlib
import os
import sys
import traceback
from collections.abc import Iterator
from contextlib import chdir, contextmanager, suppress
from pathlib import Path

from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig

from torchest.errors import InputError
from torchest.runner.config.catalog import Catalog
from torchest.runner.config.composer import resolved
from torchest.runner.config.overrides import key_of
from torchest.runner.config.plan import make_plan
from torchest.runner.folder import Placement


def hydra_task(catalog: Catalog, config: DictConfig) -> tuple[int | str, Path]:
    """The job's exit code, or the message of a mistake, and its folder. A mistake must not end a sweep."""
    hydra = HydraConfig.get()
    in_sweep = hydra.mode == RunMode.MULTIRUN
    in_parallel = in_sweep and not hydra.launcher["_target_"].endswith(".BasicLauncher")
    sweep = Path(hydra.runtime.cwd, hydra.sweep.dir) if in_sweep else None
    number = hydra.job.num if in_parallel else 0
    place = Placement(Path(hydra.runtime.output_dir), number, bool(hydra.job.chdir), sweep)
    typed = [key_of(override) for override in hydra.overrides.task if not override.startswith("~")]
    try:
        # The config's paths are relative to where the command was given, also with hydra.job.chdir.
        with chdir(hydra.runtime.cwd):
            plan = make_plan(resolved(config), typed, dict(hydra.runtime.choices), catalog)
            # Imported late, so that most mistakes are reported before torch loads.
            from torchest.runner.job import run_job

            with _importable([Path(hydra.runtime.cwd), *catalog.user_folders()]):
                return run_job(plan, catalog, place)
    except InputError as error:
        with suppress(OSError):
            place.folder.rmdir()  # only if empty: Hydra made it before the config was checked
        return str(error), place.folder
    except Exception as error:
        # A fault in the user's own estimator ends one job. But ranks must stay in step, and a full disk
        # would stop every later job too.
        if not in_sweep or isinstance(error, OSError) or "WORLD_SIZE" in os.environ:
            raise
        traceback.print_exc()
        return f"{type(error).__name__}: {error}", place.folder


@contextmanager
def _importable(folders: list[Path]) -> Iterator[None]:
    """Let configs name functions in the user's own modules, which must not hide installed ones."""
    added = [str(folder) for folder in dict.fromkeys(folders) if str(folder) not in sys.path]
    sys.path.extend(added)
    importlib.invalidate_caches()  # A notebook may have written the module a moment ago.
    try:
        yield
    finally:
        for folder in added:
            sys.path.remove(folder)
