"""How long a benchmark has yet to run, from the time that each row's cases have taken."""

from collections import Counter, defaultdict
from collections.abc import Iterable
from statistics import fmean

from ctrecon.support.notes import notes


def duration(seconds: float) -> str:
    if seconds < 100:
        return f"{seconds:.0f} s" if seconds >= 10 else f"{seconds:.1f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"


class Forecast:
    def __init__(self, labels: Iterable[str]) -> None:
        """`labels` names the row of each case that is to run."""
        self._left = Counter(labels)
        self._taken: dict[str, list[float]] = defaultdict(list)
        self.share = 0.0
        """Of the whole time, once every row is timed. It never falls."""

    def add(self, label: str, seconds: float) -> None:
        self._left[label] -= 1
        self._taken[label].append(seconds)
        left = sum(self._left[row] * fmean(taken) for row, taken in self._taken.items())
        untimed = len(self._left) - len(self._taken)
        if not untimed and (spent := sum(map(sum, self._taken.values()))):
            self.share = max(self.share, spent / (spent + left))
        if len(self._taken[label]) == 1:
            cases = self._left[label] + 1
            notes.info(
                "%s: %s a case, so about %s for its %d. Left in all: about %s%s",
                *(label, duration(seconds), duration(seconds * cases), cases, duration(left)),
                f", and {untimed} row(s) not yet timed" if untimed else "",
            )
