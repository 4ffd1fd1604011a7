"""A run's figures as JSON lines and as TensorBoard events."""

import json
import math
from contextlib import suppress
from pathlib import Path

from matplotlib.figure import Figure
from torch.utils.tensorboard import SummaryWriter

from ctrecon.io.files.atomic import replacing


class TrainingLog:
    def __init__(self, folder: Path, images: int) -> None:
        """Go on from `images`, dropping what a killed run logged after its last checkpoint."""
        self.folder, self.path = folder, folder / "log.jsonl"
        kept = []
        for line in self.path.read_bytes().splitlines() if self.path.exists() else []:
            with suppress(ValueError, KeyError, TypeError):  # a line that the kill tore
                if json.loads(line)["images"] <= images:
                    kept.append(line + b"\n")
        with replacing(self.path) as draft:
            draft.write_bytes(b"".join(kept))
        self.board = SummaryWriter(folder / "tensorboard", purge_step=images + 1)

    def figures(self, images: int, **values: float) -> None:
        finite = {name: value for name, value in values.items() if math.isfinite(value)}
        with self.path.open("a") as file:
            file.write(json.dumps({"images": images, **finite}) + "\n")
        for name, value in finite.items():
            self.board.add_scalar(name, value, images)

    def picture(self, images: int, figure: Figure) -> None:
        with replacing(self.folder / "pictures" / f"{images:09}.png") as draft:
            figure.savefig(draft, dpi=100)
        self.board.add_figure("validation", figure, images, close=False)

    def close(self) -> None:
        self.board.close()
