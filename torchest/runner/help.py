"""The text of `torchest --help`."""

import textwrap

from torchest.runner.config.catalog import Catalog

_TEXT = """\
torchest estimates the states and the noise covariances of dynamic systems, on simulated
runs or on your own files. It prints tables, and writes figures, TensorBoard events and CSV.

Usage: torchest [key=value ...] [--config-dir DIR] [--multirun] [--cfg job] [--version]

Examples
  torchest experiment=ials_table runs=2000
  torchest model=local_level algorithm=estimate_noise data.path=log.csv 'data.y=[flow]'
  torchest --multirun model=constant_velocity algorithm=smooth prior.Q=0.1,1,10

experiment=NAME runs a preset
{experiments}

Or choose each part, by name or by the path of your own YAML file
{groups}
A function (model, y, u=None) of your own is an algorithm too: algorithm=module.function

Keys
  model.KEY=      A B C D G E f h Q R S x0 P0 ...: the system
  model.sample=   module.function that draws a system for each run
  noise.KEY=      Q R S x0 P0 missing ...: the truth used to simulate, if not the model's
  prior.KEY=      any key of the model: what the estimator is told, if not the truth
  algorithm.KEY=  the algorithm's options, such as lags
  data.path=      a file to use instead of simulating; data.y, data.u, data.time name columns
  runs= steps=    the size of the Monte Carlo study; seed= picks its runs
  device=         auto, cpu, cuda, cuda:1 or mps; dtype= float64 or float32; compile= true or false
  report.formats= [pdf,tex] adds vector figures and LaTeX tables
  export=         c writes the filter, with what a data file has tuned, as a C header
  hydra.run.dir=  the results folder; add resume=true to finish an interrupted study in it

Options
  --config-dir DIR  also look for configs in DIR/model/, DIR/experiment/, ... (may be repeated)
  --multirun, -m    sweep over comma-separated values, and end with one table
  --cfg job         print the composed config, with every key, and stop
  --hydra-help      the rest of Hydra's options"""

HYDRA_HELP = """\
Hydra's options
  --multirun, -m           sweep; also hydra.mode=MULTIRUN, and hydra.sweeper.params in a file
  --run, -r                one run, though a file sets hydra.mode=MULTIRUN
  --config-dir, -cd DIR    also look for configs in DIR/model/, DIR/experiment/, ...
  --config-path, -cp DIR   the same, and take the primary config from DIR
  --config-name, -cn NAME  the primary config, which lies over the shipped one (default: config)
  --cfg, -c job|hydra|all  print the composed config and stop
  --resolve                with --cfg: fill in each ${...}
  --package, -p KEY        with --cfg: print only this part
  --info, -i [TOPIC]       all, config, defaults, defaults-tree, plugins or searchpath
  --shell-completion, -sc  eval "$(torchest -sc install=bash)", also zsh; for fish, pipe to source

Hydra's manual is at https://hydra.cc"""


def help_text(catalog: Catalog) -> str:
    experiments = [
        f"  {name:<18}{catalog.description('experiment', name)}" for name in catalog.names("experiment")
    ]
    groups = [
        textwrap.fill(
            ", ".join(catalog.names(group)),
            96,
            initial_indent=f"  {group + '=':<12}",
            subsequent_indent=" " * 14,
        )
        for group in ("model", "algorithm", "noise", "prior")
    ]
    return _TEXT.format(experiments="\n".join(experiments), groups="\n".join(groups))
