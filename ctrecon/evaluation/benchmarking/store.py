"""Where a benchmark's finished work lies: in its own folder, and in others that it reuses."""

from pathlib import Path
from typing import Any

from ctrecon.errors import InputError
from ctrecon.io.files.results import append_scores, read_scores

SCORES = "scores.jsonl"


class Store:
    """Images are large and stay on one machine. Scores are text, and do without their images."""

    def __init__(self, folder: Path, reuse: Path | None = None) -> None:
        self.folder = folder
        files = sorted(reuse.rglob(SCORES)) if reuse else []
        if reuse and not files:
            raise InputError(f"{reuse} holds no {SCORES}; --reuse takes an earlier run's folder")
        self._others = [file.parent for file in files]
        self._reused = {key: line for file in files for key, line in read_scores(file).items()}
        self.refresh()

    def refresh(self) -> None:
        """Other shards may have added scores."""
        self._own = read_scores(self.folder / SCORES)
        self.scores = self._reused | self._own

    def keep(self, key: str, line: dict[str, Any]) -> None:
        if key not in self._own:
            append_scores(self.folder / SCORES, key, line)
            self._own[key] = self.scores[key] = line

    def image_file(self, name: str) -> Path:
        """Where the image is, or else where it is to be written."""
        places = [folder / "slices" / f"{name}.npz" for folder in (self.folder, *self._others)]
        return next(filter(Path.exists, places), places[0])
