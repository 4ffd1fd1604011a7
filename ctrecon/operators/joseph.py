"""Joseph's projector, which stores no matrix.

A ray crosses every row, or every column if it is nearer to horizontal, and is interpolated
linearly between the two pixels beside each crossing. This is ASTRA's `linear` kernel.
"""

import numpy as np
from torch import Tensor

from ctrecon.operators import sampling
from ctrecon.operators.cuda.projector import Projector
from ctrecon.operators.cuda.trial import suits_triton
from ctrecon.operators.rays import trace
from ctrecon.operators.transform import Radon, untraced


class JosephRadon(Radon):
    """By Numba on the processor, by Triton on CUDA where it can, and else by plain torch."""

    @untraced
    def forward(self, x: Tensor) -> Tensor:
        if suits_triton(x, cone=False):
            return self._triton(x).forward(self._checked(x, self.image_shape))
        if not x.is_cpu:
            return sampling.project(x, self.constant(self._device_rays, x))
        from ctrecon.operators.kernels import joseph

        return joseph.project(self._checked(x, self.image_shape), self._host_rays())

    @untraced
    def adjoint(self, y: Tensor) -> Tensor:
        if suits_triton(y, cone=False):
            return self._triton(y).adjoint(self._checked(y, self.measurement_shape))
        if not y.is_cpu:
            return sampling.back_project(y, self.constant(self._device_rays, y), self.grid.shape)
        from ctrecon.operators.kernels import joseph

        y = self._checked(y, self.measurement_shape)
        return joseph.back_project(y, self._host_rays(), self.grid.shape)

    def _host_rays(self) -> np.ndarray:
        from ctrecon.operators.kernels.sheets import ray_table

        if "rays" not in self._cache:
            self._cache["rays"] = ray_table(self.grid, trace(self.grid, self.geometry))
        return self._cache["rays"]

    def _triton(self, like: Tensor) -> Projector:
        if (key := ("triton", like.device)) not in self._cache:
            self._cache[key] = Projector.of_slices(self.grid, trace(self.grid, self.geometry), like)
        return self._cache[key]

    def _device_rays(self) -> np.ndarray:
        return sampling.ray_table(self.grid, trace(self.grid, self.geometry))
