"""What the command prints. Text is never read as markup, since users wrote some of it."""

import os
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from rich import box, progress
from rich.console import Console
from rich.table import Table as RichTable
from rich.text import Text

from torchest.display.meter import metered
from torchest.display.text import printable

_LOG_WIDTH = 200
_LOG_SECONDS = 5.0


@dataclass(frozen=True)
class ReportTable:
    """Rows whose first cell starts with a space belong to the row above. `caution` warns of the results."""

    title: str
    header: list[str]
    rows: list[list[str]] = field(default_factory=list)
    note: str = ""
    caution: str = ""

    def is_text(self, column: int) -> bool:
        return any(row[column].lstrip("+ ")[:1].isalpha() for row in self.rows)

    def as_text(self) -> str:
        console = Console(width=_LOG_WIDTH, color_system=None, force_terminal=False)
        with console.capture() as captured:
            self.print(console)
        return "\n".join(line.rstrip() for line in captured.get().splitlines())

    def print(self, console: Console) -> None:
        table = RichTable(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
        for index, name in enumerate(self.header):
            table.add_column(
                _plain(name), justify="left" if self.is_text(index) else "right", overflow="fold"
            )
        for row in self.rows:
            table.add_row(*map(_plain, row), style="dim" if row[0].startswith(" ") else None)
        console.print(_plain(self.title), style="bold")
        console.print(table)
        if note := f"{self.note} {self.caution}".strip():
            console.print(_plain(note), style="dim")


def _plain(text: str) -> Text:
    return Text(printable(text))


class Bar:
    """A progress bar on a terminal, and a line every few seconds in a log."""

    def __init__(self, display: progress.Progress, label: str, total: float | None) -> None:
        self._display, self._label = display, printable(label)
        self._id: Any = display.add_task(self._label, total=total)
        self._logged = time.monotonic()

    def advance(self, amount: float) -> None:
        task = self._display.tasks[0]
        self.reach(task.completed + amount, task.total or 1)

    def reach(self, done: float, total: float) -> None:
        self._display.update(self._id, completed=done, total=total)
        if self._display.disable and time.monotonic() - self._logged > _LOG_SECONDS:
            self._logged = time.monotonic()
            self._display.console.print(Text(f"{self._label}: {done / max(total, 1):.0%}"))


class _Console(Console):
    def on_broken_pipe(self) -> None:
        """Go on in silence where Rich would exit: `| head` must not cost the results."""
        self.quiet = True
        os.dup2(os.open(os.devnull, os.O_WRONLY), self.file.fileno())


class Terminal:
    """Results go to standard output, and progress to standard error."""

    def __init__(self, quiet: bool = False) -> None:
        self.warnings: list[str] = []
        self._out, self._errors = _Console(quiet=quiet), _Console(quiet=quiet, stderr=True)
        if not self._out.is_terminal:
            self._out.width = _LOG_WIDTH

    def say(self, line: str = "") -> None:
        self._out.print(_plain(line), soft_wrap=True)

    def warn(self, line: str) -> None:
        self.warnings.append(line)
        self._out.print(_plain(f"Warning: {line}"), style="yellow", soft_wrap=True)

    def show(self, table: ReportTable) -> None:
        self.say()
        table.print(self._out)

    @contextmanager
    def progress(self, label: str, total: float | None = None) -> Iterator[Bar]:
        display = progress.Progress(
            progress.TextColumn("{task.description}", markup=False),
            progress.BarColumn(),
            progress.TaskProgressColumn(),
            progress.TimeElapsedColumn(),
            progress.TimeRemainingColumn(),
            console=self._errors,
            transient=True,
            disable=not self._errors.is_terminal or self._errors.quiet,
        )
        with display, metered(None):
            yield Bar(display, label, total)
