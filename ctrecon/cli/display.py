"""Notes and progress on stderr, and tables on stdout."""

import logging
import sys
import time
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from datetime import timedelta
from typing import Any, NoReturn

from rich import progress as bars
from rich.console import Console
from typer import Exit

from ctrecon.support.columns import aligned
from ctrecon.support.notes import notes
from ctrecon.support.progress import Progress

SECONDS_BETWEEN_LINES = 30


class _NoteHandler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        # A progress bar swaps sys.stderr, so it is looked up each time.
        prefix = "warning: " if record.levelno >= logging.WARNING else ""
        print(prefix + record.getMessage(), file=sys.stderr, flush=True)


@contextmanager
def showing_notes() -> Iterator[None]:
    handler, level = _NoteHandler(), notes.level
    notes.addHandler(handler)
    notes.setLevel(logging.INFO)
    try:
        yield
    finally:
        notes.removeHandler(handler)
        notes.setLevel(level)


@contextmanager
def progress_of(what: str) -> Iterator[Progress]:
    """A bar with the time left on a terminal, and a line now and then in a job log."""
    if not sys.stderr.isatty():
        yield _PlainLines(what)
        return
    columns = bars.BarColumn(), bars.TaskProgressColumn(), bars.TimeRemainingColumn()
    with bars.Progress(what, *columns, "left", console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task(what, total=None)

        def update(done: float, total: float) -> None:
            # Starting afresh keeps resumed work out of the speed.
            starting = bar.tasks[0].total is None or done < bar.tasks[0].completed
            if starting:
                bar.reset(task, completed=int(done), total=total)
            bar.update(task, completed=done)

        yield update


class _PlainLines:
    def __init__(self, what: str) -> None:
        self.what = what
        self.first: tuple[float, float] | None = None
        self.last = 0.0, 0.0

    def __call__(self, done: float, total: float) -> None:
        now = time.monotonic()
        if self.first is None or done < self.last[1]:
            self.first = self.last = now, done
        if now - self.last[0] >= SECONDS_BETWEEN_LINES and done > self.last[1]:
            # The speed is the whole run's, so that a pause to validate or save does not set it.
            seconds, gained = now - self.first[0], done - self.first[1]
            left = timedelta(seconds=round(seconds * (total - done) / gained))
            notes.info("%s: %.0f %%, %s left", self.what, 100 * done / total, left)
            self.last = now, done


def print_table(rows: Sequence[Mapping[str, Any]]) -> None:
    cells = [list(rows[0]), *([printable(value) for value in row.values()] for row in rows)]
    print("\n".join(aligned(cells)))


def exit_with_outcomes(outcomes: Sequence[Any]) -> NoReturn:
    """Of --all-series."""
    print_table([{"series": o.number, "state": o.state, "detail": o.detail} for o in outcomes])
    failed = sum(outcome.state == "failed" for outcome in outcomes)
    print(f"{len(outcomes) - failed} of {len(outcomes)} series done")
    raise Exit(1 if failed else 0)


def print_facts(facts: Mapping[Any, Any], indent: str = "  ") -> None:
    """A line for each value, with nested tables indented and lists of tables numbered."""
    for name, value in facts.items():
        listed = isinstance(value, list | tuple) and any(isinstance(v, Mapping) for v in value)
        if listed or isinstance(value, Mapping):
            print(f"{indent}{printable(name)}:")
            print_facts(dict(enumerate(value, 1)) if listed else value, indent + "  ")
        else:
            print(f"{indent}{printable(name)}: {printable(value)}")


def printable(value: Any) -> str:
    """Text from a file must not drive the terminal."""
    return "".join(letter if letter.isprintable() else "?" for letter in str(value))


def print_skipped(skipped: Iterable[tuple[str, str]], *, names: bool) -> None:
    by_reason = defaultdict(list)
    for name, reason in skipped:
        by_reason[reason].append(name)
    for reason, files in by_reason.items():
        print(f"Skipped {len(files)}: {printable(reason)}")
        for name in files if names else []:
            print(f"  {printable(name)}")
