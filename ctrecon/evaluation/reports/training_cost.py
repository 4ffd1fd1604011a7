"""What was spent on a network, as its weights' card tells it."""

from typing import Any

from ctrecon.evaluation.benchmarking.forecast import duration
from ctrecon.priors.prior import Prior, training_stages
from ctrecon.solvers.supervised.trained import Trained


def training_time(weights: Prior | Trained) -> str:
    stages = training_stages(weights.card.training)
    minutes = [stage["minutes"] for stage in stages if "minutes" in stage]
    if not minutes:
        return "not recorded"
    return ("over " if len(minutes) < len(stages) else "") + duration(60 * sum(minutes))


def training_budget(weights: Prior | Trained) -> str:
    size = sum(weight.numel() for weight in weights.network.parameters())
    stages = "; then ".join(map(_spent, training_stages(weights.card.training)))
    return f"{size / 1e6:.2f} M parameters; {stages}"


def _spent(stage: dict[str, Any]) -> str:
    parts = []
    if "images" in stage:
        parts.append(f"{stage['images']:,} images drawn from {stage.get('slices', '?')}")
    if "minutes" in stage:
        parts.append(f"{stage['minutes']:g} minutes on {stage.get('hardware', '?')}")
    return ", ".join(parts) or "training not recorded"
