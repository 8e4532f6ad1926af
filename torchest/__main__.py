"""The `torchest` command, also reachable as `python -m torchest`."""

import io
import sys


def main() -> None:
    from torchest.runner.cli import run_command

    # A column's name may hold letters that the terminal's encoding lacks.
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")
    sys.exit(run_command(sys.argv[1:]))


if __name__ == "__main__":
    main()
