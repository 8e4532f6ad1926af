"""The `torchest` command, also reachable as `python -m torchest`."""

import gc
import io
import sys


def main() -> None:
    from torchest.runner.cli import run_command

    # A column's name may hold letters that the terminal's encoding lacks.
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")
    # Loading torch makes a million objects that stay, and the collector would keep going through them.
    gc.set_threshold(50_000)
    code = run_command(sys.argv[1:])
    gc.freeze()
    sys.exit(code)


if __name__ == "__main__":
    main()
