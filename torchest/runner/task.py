"""The function that Hydra launches for each job, in this process or in a launcher's worker."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig

from torchest.errors import InputError
from torchest.runner.config.catalog import Catalog
from torchest.runner.config.composer import resolved
from torchest.runner.config.overrides import key_of
from torchest.runner.config.plan import make_plan


def hydra_task(catalog: Catalog, config: DictConfig) -> int | str:
    """The job's exit code, or the message of a mistake: one job's mistake must not end a sweep."""
    hydra = HydraConfig.get()
    folder = Path(hydra.runtime.output_dir)
    typed = [key_of(override) for override in hydra.overrides.task if not override.startswith("~")]
    try:
        plan = make_plan(resolved(config), typed, dict(hydra.runtime.choices), catalog)
        # Imported late, so that most mistakes are reported before torch loads.
        from torchest.runner.job import run_job

        with _importable([Path(hydra.runtime.cwd), *catalog.user_folders()]):
            return run_job(plan, catalog, folder)
    except InputError as error:
        with suppress(OSError):
            folder.rmdir()  # only if empty: Hydra made it before the config was checked
        return str(error)


@contextmanager
def _importable(folders: list[Path]) -> Iterator[None]:
    """Let configs name functions in the user's own modules, which must not hide installed ones."""
    added = [str(folder) for folder in dict.fromkeys(folders) if str(folder) not in sys.path]
    sys.path.extend(added)
    try:
        yield
    finally:
        for folder in added:
            sys.path.remove(folder)
