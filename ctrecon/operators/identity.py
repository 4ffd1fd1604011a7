"""The operator of denoising."""

from torch import Tensor

from ctrecon.operators.linear import Operator


class Identity(Operator):
    """Measures the slice itself."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.image_shape = self.measurement_shape = shape

    def forward(self, x: Tensor) -> Tensor:
        return x.clone()

    def adjoint(self, y: Tensor) -> Tensor:
        return y.clone()

    def correction(
        self, residual: Tensor, damping: Tensor, *, steps: int, target: Tensor | None = None
    ) -> Tensor:
        return residual / (1 + damping)
