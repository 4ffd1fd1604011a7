"""Where notes and warnings go. The command line prints them to stderr.

They never hold a patient's name, birth date or ID.
"""

import logging
import threading
from collections.abc import Iterator
from contextlib import contextmanager

notes = logging.getLogger("ctrecon")


@contextmanager
def holding_notes() -> Iterator[list[logging.LogRecord]]:
    """Those of this thread are kept back, until they are given to `notes.handle`."""
    held: list[logging.LogRecord] = []
    thread = threading.get_ident()

    def hold(entry: logging.LogRecord) -> bool:
        if entry.thread == thread:
            held.append(entry)
        return entry.thread != thread

    notes.filters.insert(0, hold)
    try:
        yield held
    finally:
        notes.removeFilter(hold)


@contextmanager
def recording_warnings() -> Iterator[list[str]]:
    """Those of this thread. By a filter, since a handler would keep Python from printing them."""
    found: list[str] = []
    thread = threading.get_ident()

    def record(entry: logging.LogRecord) -> bool:
        if entry.levelno >= logging.WARNING and entry.thread == thread:
            found.append(" ".join(entry.getMessage().split()))
        return True

    notes.addFilter(record)
    try:
        yield found
    finally:
        notes.removeFilter(record)
