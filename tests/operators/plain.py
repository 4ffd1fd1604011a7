"""The projectors that other devices get, made to run on the processor."""

from ctrecon.operators import cone_sampling, sampling
from ctrecon.operators.cone import ConeRadon
from ctrecon.operators.joseph import JosephRadon


class PlainRadon(JosephRadon):
    def forward(self, x):
        return sampling.project(x, self.constant(self._device_rays, x))

    def adjoint(self, y):
        return sampling.back_project(y, self.constant(self._device_rays, y), self.grid.shape)


class PlainConeRadon(ConeRadon):
    def forward(self, x):
        return cone_sampling.project(x, self._device_plan(x))

    def adjoint(self, y):
        return cone_sampling.back_project(y, self._device_plan(y))
