"""How long functions report their progress."""

from collections.abc import Callable

Progress = Callable[[float, float], None]
"""Called with the work done and the total."""


def advancing(progress: Progress | None, total: float) -> Callable[[float], None]:
    """A function that adds to the work done and reports it."""
    done = 0.0

    def advance(amount: float) -> None:
        nonlocal done
        done = min(total, done + amount)
        if progress:
            progress(done, total)

    advance(0)
    return advance
