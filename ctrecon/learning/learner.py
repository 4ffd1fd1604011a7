"""A network with all that changes as it learns: optimisers, moving average and progress."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim.swa_utils import AveragedModel

from ctrecon.learning.muon import Muon
from ctrecon.learning.recipe import Recipe

# Muon suits hidden layers; those that touch the image's few channels stay with Adam.
MUON_MIN_CHANNELS = 16


@dataclass
class Progress:
    images: int = 0
    skipped_steps: int = 0
    validated_images: int = 0
    best_psnr_db: float | None = None
    seconds: float = 0.0


def learning_rate_factor(images: int, recipe: Recipe) -> float:
    """A linear warm-up, a plateau, and a linear decay to zero at the stage's end."""
    stage = recipe.stage_at(images)
    warmup = (images - stage.start + recipe.batch) / max(recipe.optimizer.warmup_images, 1)
    decay_images = recipe.optimizer.decay_share * len(stage)
    return min(1.0, warmup, (stage.stop - images) / decay_images if decay_images else 1.0)


def _as_matrix(kernel: Tensor) -> Tensor:
    """A channels-last kernel as (outputs, rest), sharing its memory."""
    return kernel.permute(0, 2, 3, 1).view(len(kernel), -1)


class Learner:
    def __init__(self, network: nn.Module, recipe: Recipe) -> None:
        self.network, self.recipe, self.progress = network, recipe, Progress()
        self.average = AveragedModel(network, multi_avg_fn=self._blend)
        settings = recipe.optimizer
        schedules = getattr(network, "schedules", None)
        named = [pair for pair in network.named_parameters() if pair[1] is not schedules]
        self._kernels: list[tuple[Tensor, Tensor]] = []
        self._optimizers: list[tuple[torch.optim.Optimizer, float]] = []
        self._add([weight for name, weight in named if ".links." not in name], 1)
        if recipe.solver and schedules is not None and schedules.requires_grad:
            own = torch.optim.Adam([schedules], betas=settings.betas)
            self._optimizers.append((own, recipe.solver.learning_rate))
        self._add([weight for name, weight in named if ".links." in name], settings.links_factor)

    def _add(self, weights: list[nn.Parameter], factor: float) -> None:
        """Optimisers for those that learn, at `factor` times the recipe's rates."""
        settings, kernels, others = self.recipe.optimizer, [], []
        for weight in filter(lambda weight: weight.requires_grad, weights):
            hidden = weight.ndim == 4 and min(weight.shape[:2]) >= MUON_MIN_CHANNELS
            if hidden and settings.muon_learning_rate:
                kernels.append((weight, _as_matrix(weight.detach())))
            else:
                others.append(weight)
        if others:
            adam = torch.optim.Adam(others, betas=settings.betas)
            self._optimizers.append((adam, factor * settings.learning_rate))
        if kernels:
            muon = Muon([matrix for _, matrix in kernels], settings.muon_weight_decay)
            self._optimizers.append((muon, factor * settings.muon_learning_rate))
        self._kernels += kernels

    @property
    def has_learnt(self) -> bool:
        """Whether the last stage has had a step. Until then the weights must not be exported."""
        return bool(self.average.n_averaged) and self.progress.images > self.recipe.last_stage_start

    def update(self) -> bool:
        """Apply the accumulated gradients, unless they are not finite. Say whether they were."""
        norm = nn.utils.clip_grad_norm_(self.network.parameters(), self.recipe.optimizer.clip_norm)
        finite = bool(norm.isfinite())
        if finite:
            for kernel, matrix in self._kernels:
                matrix.grad = None if kernel.grad is None else _as_matrix(kernel.grad)
            factor = learning_rate_factor(self.progress.images, self.recipe)
            for optimizer, rate in self._optimizers:
                optimizer.param_groups[0]["lr"] = rate * factor
                optimizer.step()
            self.average.update_parameters(self.network)
        self.network.zero_grad()
        self.progress.images += self.recipe.batch
        self.progress.skipped_steps += not finite
        return finite

    @torch.no_grad()
    def _blend(self, averages: Sequence[Tensor], weights: Sequence[Tensor], count: Any) -> None:
        decay = min(self.recipe.optimizer.ema_decay, (1 + int(count)) / (10 + int(count)))
        for average, weight in zip(averages, weights, strict=True):
            average.lerp_(weight, 1 - decay)

    def state_dict(self) -> dict[str, Any]:
        return {
            "network": self.network.state_dict(),
            "average": self.average.state_dict(),
            "optimizers": [optimizer.state_dict() for optimizer, _ in self._optimizers],
            "progress": asdict(self.progress),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.network.load_state_dict(state["network"])
        self.average.load_state_dict(state["average"])
        for (optimizer, _), saved in zip(self._optimizers, state["optimizers"], strict=True):
            optimizer.load_state_dict(saved)
        self.progress = Progress(**state["progress"])
