"""A run's folder: resuming from it, and saving checkpoints, weights and logs to it."""

import hashlib
import math
import time
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ctrecon.errors import InputError
from ctrecon.evaluation.pictures import gallery, photo_gallery
from ctrecon.io.files.versions import reading
from ctrecon.io.models.checkpoint import read_checkpoint, write_checkpoint
from ctrecon.io.models.dataset import Split
from ctrecon.io.models.training_log import TrainingLog
from ctrecon.learning.cluster import Cluster
from ctrecon.learning.learner import Learner, learning_rate_factor
from ctrecon.learning.tasks import Task
from ctrecon.learning.validation import Outcome, validate
from ctrecon.priors.prior import Prior, training_stages
from ctrecon.support.notes import notes
from ctrecon.support.progress import Progress
from ctrecon.units import WINDOWS_HU
from ctrecon.version import VERSION

CHECKPOINT, LAST, BEST = "checkpoint.pt", "last.safetensors", "best.safetensors"


class Run:
    """The training loop's hooks. Only the leading rank writes."""

    def __init__(
        self,
        folder: Path,
        learner: Learner,
        cluster: Cluster,
        task: Task,
        held_out: Split | None,
        origin: Prior | None,
        progress: Progress | None,
    ) -> None:
        self.folder, self.learner, self.cluster = folder, learner, cluster
        self.task, self.held_out, self.progress = task, held_out, progress
        data = task.data
        self.fixed = learner.recipe.fixed_values() | {
            "the data set": hashlib.sha256(
                data.table.tobytes() + data.image(0).tobytes()
            ).hexdigest(),
            "--init": origin.sha256 if origin else None,
        }
        earlier = origin.card.credit.replace(data.credit, "").strip() if origin else ""
        self.credit = f"{earlier} {data.credit}".strip()
        self.earlier_stages = training_stages(origin.card.training) if origin else []
        self._log: TrainingLog | None = None
        self._steps: list[tuple[float, float]] = []
        self._logged_at = time.monotonic()

    def __enter__(self) -> "Run":
        resumed = self._resume()
        self.cluster.total(0)  # every rank has looked before the leader writes
        if not resumed:
            self.save()
        if self.cluster.leads:
            self._log = TrainingLog(self.folder, self.learner.progress.images)
        return self

    def __exit__(self, *_: object) -> None:
        if self._log:
            self._log.close()

    def _resume(self) -> bool:
        path = self.folder / CHECKPOINT
        if not path.exists():
            if any((self.folder / name).exists() for name in (LAST, BEST, "log.jsonl")):
                raise InputError(
                    f"{self.folder} holds a run but {CHECKPOINT} is missing; restore it, "
                    "or start from its weights with --init and a new --out"
                )
            return False
        state = read_checkpoint(path)
        with reading(path, "a checkpoint of this network"):
            # Keys that later versions add are absent from older checkpoints, and are passed over.
            for key, value in state["fixed"].items():
                if self.fixed.get(key) != value:
                    raise InputError(
                        f"{key} differs from the run in {self.folder} (then {value}, now "
                        f"{self.fixed.get(key)}); change it back, or choose a new --out"
                    )
            self.learner.load_state_dict(state)
        if self.cluster.leads:
            notes.info("Resuming after %d images", self.learner.progress.images)
        return True

    def log(self, loss: float, loading_seconds: float) -> None:
        recipe, progress = self.learner.recipe, self.learner.progress
        if not self._log:
            return
        self._steps.append((loss, loading_seconds))
        if self.progress:
            self.progress(min(progress.images, recipe.images), recipe.images)
        if len(self._steps) < recipe.machine.log_steps and progress.images < recipe.images:
            return
        losses, loading = zip(*self._steps, strict=True)
        seconds = time.monotonic() - self._logged_at
        mean_loss = float(np.mean([loss for loss in losses if math.isfinite(loss)] or math.nan))
        self._log.figures(
            progress.images,
            loss=mean_loss,
            learning_rate_factor=learning_rate_factor(progress.images - recipe.batch, recipe),
            images_per_second=len(losses) * recipe.batch / seconds,
            loading_share=sum(loading) / seconds,
            skipped_steps=progress.skipped_steps,
        )
        skipped = f", {progress.skipped_steps} steps skipped" if progress.skipped_steps else ""
        notes.info("%d images: loss %.4g%s", progress.images, mean_loss, skipped)
        self._steps, self._logged_at = [], time.monotonic()

    def save(self) -> None:
        if self.cluster.leads:
            state = self.learner.state_dict() | {"fixed": self.fixed}
            write_checkpoint(self.folder / CHECKPOINT, state)
            if self.learner.has_learnt:
                self._export(LAST)
        self.cluster.total(0)  # no rank exits, and so ends the job, before the files are whole

    def validate(self) -> None:
        assert self.held_out is not None
        progress, slices = self.learner.progress, self.learner.recipe.validation.slices
        trial = self.task.trial(self.learner.average.module, self.cluster.device)
        outcome = validate(trial, self.held_out, slices, self.cluster)
        if outcome is None:
            return
        psnr_db, outcomes = outcome
        better = progress.best_psnr_db is None or psnr_db > progress.best_psnr_db
        best = better and self.learner.has_learnt
        progress.validated_images = progress.images
        if best:
            progress.best_psnr_db = psnr_db
        if self._log:
            notes.info("%d images: validation PSNR %.2f dB", progress.images, psnr_db)
            self._log.figures(progress.images, validation_psnr_db=psnr_db)
            self._log.picture(progress.images, _picture(outcomes[0]))
            if best:
                self._export(BEST)
        self.save()

    def _export(self, name: str) -> None:
        learner, data = self.learner, self.task.data
        training: dict[str, Any] = {
            "ctrecon": VERSION,
            "images": learner.progress.images,
            "minutes": round(learner.progress.seconds / 60, 1),
            "hardware": self.cluster.hardware,
            "slices": len(data),
            "patients": len(set(data.patients)),
            "init_sha256": self.fixed["--init"],
            "earlier_stages": self.earlier_stages,
            "recipe": learner.recipe.model_dump(mode="json"),
        }
        provenance = {"credit": self.credit, "training": training}
        self.task.export(self.folder / name, learner.average.module, provenance)


def _picture(outcome: Outcome) -> Figure:
    images = {"Reference": outcome.reference, "Result": outcome.result}
    if outcome.reference.ndim == 2:
        return gallery(images, WINDOWS_HU["soft tissue"])
    return photo_gallery(images)
