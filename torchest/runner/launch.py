"""Have Hydra compose the config and launch one job, or the jobs of a sweep."""

import os
import sys
from argparse import Namespace
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from hydra._internal.callbacks import Callbacks
from hydra.core.plugins import Plugins
from hydra.core.utils import run_job
from hydra.errors import HydraException
from hydra.types import HydraContext, RunMode
from omegaconf import DictConfig, OmegaConf, open_dict

from torchest.errors import InputError
from torchest.runner.config import keys
from torchest.runner.config.catalog import Catalog
from torchest.runner.config.composer import composer, resolved
from torchest.runner.config.overrides import key_of, split_sweep_params, swept_values, to_hydra
from torchest.runner.folder import quoted
from torchest.runner.task import hydra_task


@dataclass(frozen=True)
class Launched:
    """`code` is the worst exit code of the jobs without a mistake."""

    folder: Path
    code: int
    mistakes: list[str]
    has_results: bool


def show(options: Namespace) -> None:
    """Print what --cfg or --info asks for."""
    catalog, overrides, params = _read(options)
    with composer(catalog, map(key_of, overrides)) as hydra:
        if params:
            overrides.append(_params_override(params))
        if options.info:
            hydra.compose_config(catalog.primary, overrides, RunMode.RUN)  # Hydra would exit on a mistake.
            hydra.show_info(options.info, catalog.primary, overrides)
            return
        if options.package not in (None, "_global_"):
            config = hydra.compose_config(catalog.primary, overrides, RunMode.RUN)
            if OmegaConf.select(config, options.package) is None:
                raise InputError(f"--package: the config has no {options.package}. Try model or algorithm.")
        hydra.show_cfg(catalog.primary, overrides, options.cfg, options.package, options.resolve)


def launch(options: Namespace) -> Launched:
    catalog, overrides, params = _read(options)
    typed = {key_of(override): override.partition("=")[2] for override in overrides}
    mode = typed.get("hydra.mode", "MULTIRUN" if options.multirun else "RUN" if options.run else None)
    if (options.multirun and mode == "RUN") or (options.run and mode == "MULTIRUN"):
        raise InputError(f"hydra.mode={mode} contradicts --{'run' if options.run else 'multirun'}. Drop one.")
    if mode and "hydra.mode" not in typed:
        overrides.append(f"hydra.mode={mode}")
    with composer(catalog, typed) as hydra:
        config = _compose(hydra, catalog.primary, overrides)
        sweeps = config.hydra.mode == RunMode.MULTIRUN
        idle, meant = ("run", "sweep") if sweeps else ("sweep", "run")
        if f"hydra.{idle}.dir" in typed:
            raise InputError(
                f"hydra.{idle}.dir would have no effect: a {meant}'s folder is hydra.{meant}.dir."
            )
        if in_files := config.hydra.sweeper.get("params"):
            params = {str(key): _as_typed(value) for key, value in in_files.items_ex(resolve=False)} | params
        if not sweeps:
            if params:
                print("torchest: hydra.sweeper.params is not used without --multirun.", file=sys.stderr)
            return _run(hydra, catalog, config)
    # The params may name files, which Hydra must then be told of.
    swept = to_hydra([f"{key}={value}" for key, value in params.items()], catalog)
    with composer(catalog, [*typed, *map(key_of, swept)]) as hydra:
        if swept:
            with open_dict(config):
                config.hydra.sweeper.params = dict(override.split("=", 1) for override in swept)
        return _sweep(hydra, catalog, config)


def _read(options: Namespace) -> tuple[Catalog, list[str], dict[str, str]]:
    catalog = Catalog(options.config_dir, options.config_path, options.config_name)
    arguments, params = split_sweep_params(options.overrides)
    if catalog.repeated:
        arguments = [f"experiment={catalog.repeated}", *arguments]
    return catalog, to_hydra(arguments, catalog), params


def _as_typed(value: Any) -> str:
    return value if isinstance(value, str) else "null" if value is None else str(value)


def _params_override(params: dict[str, str]) -> str:
    items = (f"{key.lstrip('+')}:{value!r}" for key, value in params.items())
    return f"++hydra.sweeper.params={{{','.join(items)}}}"


def _compose(hydra: Any, name: str, overrides: list[str]) -> DictConfig:
    """For a run, or for a sweep if the command or a file sets hydra.mode so."""
    if "hydra.mode=MULTIRUN" not in overrides:
        try:
            return hydra.compose_config(name, overrides, RunMode.RUN)
        except HydraException:
            if hydra.get_mode(name, overrides) != RunMode.MULTIRUN:
                raise
    return hydra.compose_config(name, overrides, RunMode.MULTIRUN)


def _run(hydra: Any, catalog: Catalog, config: DictConfig) -> Launched:
    """What `hydra.run` does, without composing a second time."""
    config.hydra.mode = RunMode.RUN
    callbacks = Callbacks(config)
    callbacks.on_run_start(config=config, config_name=catalog.primary)
    context = HydraContext(hydra.config_loader, callbacks)
    job = run_job(partial(hydra_task, catalog), config, "hydra.run.dir", None, context, False)
    callbacks.on_run_end(config=config, config_name=catalog.primary, job_return=job)
    outcome, folder = job.return_value
    if isinstance(outcome, str):
        return Launched(folder, 0, [outcome], has_results=False)
    return Launched(folder, outcome, [], has_results=True)


def _sweep(hydra: Any, catalog: Catalog, config: DictConfig) -> Launched:
    from torchest.runner.report.sweep import publish_sweep

    shown = str(config.hydra.sweep.dir)
    folder, leads = Path(shown).absolute(), os.environ.get("RANK", "0") == "0"
    formats = keys.formats(resolved(config.report) if isinstance(config.get("report"), DictConfig) else None)
    has_begun = (folder / "multirun.yaml").exists()
    # Another rank may have written multirun.yaml a moment ago, but no job starts before all are there.
    if leads and has_begun and not config.get("resume") and any(folder.rglob("config.yaml")):
        raise InputError(
            f"hydra.sweep.dir: {shown} holds an earlier sweep. Choose a new folder, or add resume=true."
        )
    if leads and config.get("resume") and not has_begun:
        raise InputError(f"resume: {shown} holds no sweep. Give its folder as hydra.sweep.dir=FOLDER.")

    callbacks = Callbacks(config)
    callbacks.on_multirun_start(config=config, config_name=catalog.primary)
    sweeper = Plugins.instance().instantiate_sweeper(
        config=config,
        hydra_context=HydraContext(hydra.config_loader, callbacks),
        task_function=partial(hydra_task, catalog),
    )
    arguments: Any = OmegaConf.to_container(config.hydra.overrides.task)
    try:
        jobs = [job for batch in sweeper.sweep(arguments=arguments) or [] for job in batch]
        callbacks.on_multirun_end(config=config, config_name=catalog.primary)
        outcomes = [job.return_value[0] for job in jobs]
        entries = [
            {
                "folder": Path(os.path.relpath(job.return_value[1], folder)).as_posix(),
                "values": values,
                "error": outcome if isinstance(outcome, str) else None,
            }
            for job, outcome, values in zip(
                jobs, outcomes, swept_values([job.overrides for job in jobs], catalog), strict=True
            )
        ]
        if leads and entries:
            publish_sweep(folder, entries, formats)
    except (KeyboardInterrupt, OSError):
        if leads and (folder / "multirun.yaml").exists():
            again = quoted(f"hydra.sweep.dir={shown}")
            print(f"What has finished is kept. To go on, repeat the command with {again} resume=true")
        raise
    codes = [outcome for outcome in outcomes if isinstance(outcome, int)]
    mistakes = [f"job {number}: {text}" for number, text in enumerate(outcomes) if isinstance(text, str)]
    return Launched(folder, max(codes, default=0), mistakes, has_results=bool(codes))
