"""LPIPS and FID, from torchmetrics. It downloads their networks on first use."""

from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
import torch

from ctrecon.errors import InputError


@cache
def metric(name: str) -> Any:
    try:
        if name == "lpips":
            from torchmetrics.image.lpip import LearnedPerceptualImagePatchSimilarity

            return LearnedPerceptualImagePatchSimilarity("vgg", normalize=True)
        from torchmetrics.image.fid import FrechetInceptionDistance

        return FrechetInceptionDistance(normalize=True)
    except ImportError:
        raise InputError(
            f"{name} needs torchmetrics; run `pip install 'torchmetrics[image]'`"
        ) from None
    except OSError as error:
        raise InputError(f"the weights of {name} could not be downloaded ({error})") from None


@torch.no_grad()
def lpips(result: np.ndarray, reference: np.ndarray) -> float:
    return float(metric("lpips")(torch.tensor(result)[None], torch.tensor(reference)[None]))


@torch.no_grad()
def fid(results: Sequence[np.ndarray], references: Sequence[np.ndarray]) -> float:
    distance = metric("fid")
    distance.reset()
    for result, reference in zip(results, references, strict=True):
        distance.update(torch.tensor(result)[None], real=False)
        distance.update(torch.tensor(reference)[None], real=True)
    return float(distance.compute())
