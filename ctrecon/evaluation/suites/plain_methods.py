"""Rows of images.toml that use no prior."""

import numpy as np
from skimage.restoration import inpaint_biharmonic
from torch import Tensor

from ctrecon import Denoiser, Inpainting, Operator


def biharmonic(y: Tensor, operator: Inpainting, _prior: Denoiser) -> np.ndarray:
    image, missing = y[0].cpu().numpy(), operator.missing.cpu().numpy()
    return inpaint_biharmonic(image, missing, channel_axis=0)[None]


def grey(y: Tensor, operator: Operator, _prior: Denoiser) -> Tensor:
    return operator.T(y)
