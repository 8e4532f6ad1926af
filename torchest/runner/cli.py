"""The command line: read the arguments, and turn what happens into an exit code."""

import argparse
import re
import sys
from pathlib import Path
from typing import NoReturn

from torchest import __version__
from torchest.errors import InputError
from torchest.runner.config.catalog import Catalog
from torchest.runner.help import HYDRA_HELP, help_text

MISTAKE = 2
INTERRUPTED = 130

_INFO = ["all", "config", "defaults", "defaults-tree", "plugins", "searchpath"]


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See torchest --help.")


def run_command(arguments: list[str]) -> int:
    """Run `torchest` with these arguments, and return its exit code."""
    try:
        return _dispatch(parse(arguments or ["--help"]))
    except InputError as error:
        return _report_mistake(str(error))
    except OSError as error:
        return _report_mistake(
            f"{error}. Check the path, and that hydra.run.dir is a folder with room to write."
        )
    except KeyboardInterrupt:
        return INTERRUPTED


def parse(arguments: list[str]) -> argparse.Namespace:
    # Hydra's own parser, which @hydra.main builds, cannot be constructed on Python 3.14.
    parser = _Parser(add_help=False, allow_abbrev=False)
    parser.add_argument("overrides", nargs="*")
    parser.add_argument("--help", "-h", action="store_true")
    parser.add_argument("--hydra-help", action="store_true")
    parser.add_argument("--version", action="store_true")
    mode = parser.add_mutually_exclusive_group()
    mode.add_argument("--multirun", "-m", action="store_true")
    mode.add_argument("--run", "-r", action="store_true")
    parser.add_argument("--config-dir", "-cd", action="append", type=Path, default=[])
    parser.add_argument("--config-path", "-cp", type=Path)
    parser.add_argument("--config-name", "-cn")
    shown = parser.add_mutually_exclusive_group()
    shown.add_argument("--cfg", "-c", choices=["job", "hydra", "all"])
    shown.add_argument("--info", "-i", nargs="?", const="all")
    shown.add_argument("--shell-completion", "-sc", action="store_true")
    parser.add_argument("--resolve", action="store_true")
    parser.add_argument("--package", "-p")
    # Windows' cmd passes single quotes on, where other shells remove them.
    options = parser.parse_intermixed_args([re.sub(r"^'([^'=]+=.*)'$", r"\1", word) for word in arguments])
    if options.info and "=" in options.info:
        options.overrides, options.info = [options.info, *options.overrides], "all"
    if options.info not in (None, *_INFO):
        parser.error(f"--info takes one of {', '.join(_INFO)}, got {options.info!r}")
    if (options.resolve or options.package) and not options.cfg:
        parser.error("--resolve and --package go with --cfg, as in --cfg job --resolve")
    options.help |= options.hydra_help
    return options


def _dispatch(options: argparse.Namespace) -> int:
    if options.version:
        print(f"torchest {__version__}")
        return 0
    if options.help:
        catalog = Catalog(options.config_dir, options.config_path, options.config_name)
        print(HYDRA_HELP if options.hydra_help else help_text(catalog))
        return 0
    # Imported late, so that --help and --version answer at once.
    if options.shell_completion:
        from torchest.runner.completion import shell_completion

        shell_completion(options.overrides)
        return 0
    from torchest.runner.launch import launch, show

    if options.cfg or options.info:
        show(options)
        return 0
    launched = launch(options)
    return max([launched.code, *map(_report_mistake, launched.mistakes)])


def _report_mistake(message: str) -> int:
    print(f"torchest: {message}", file=sys.stderr)
    return MISTAKE
