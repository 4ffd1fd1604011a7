"""Counting a method's network evaluations."""

from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager

from torch import Tensor, nn

from ctrecon.priors.denoiser import Denoiser, Wrapped


class CountedDenoiser(Wrapped):
    """Counts the forward and backward passes through a prior, one for each image of a batch."""

    def __init__(self, prior: Denoiser) -> None:
        super().__init__(prior)
        self.forward_passes = self.backward_passes = 0

    def with_variance(self, x: Tensor, sigma: float) -> tuple[Tensor, Tensor | float]:
        self.forward_passes += len(x)
        denoised, share = self.prior.with_variance(x, sigma)
        if denoised.requires_grad:
            denoised.register_hook(self._count_backward)
        return denoised, share

    def with_neighbours(self, x: Tensor, sigma: float, neighbours: Tensor) -> Tensor:
        self.forward_passes += len(x)
        denoised = self.prior.with_neighbours(x, sigma, neighbours)
        if denoised.requires_grad:
            denoised.register_hook(self._count_backward)
        return denoised

    @contextmanager
    def counting(self, networks: Iterable[nn.Module]) -> Iterator[None]:
        """Count the forward passes of other networks too."""
        with ExitStack() as hooks:
            for network in networks:
                hooks.enter_context(network.register_forward_hook(self._count_forward))
            yield

    def _count_forward(self, _network: nn.Module, inputs: tuple[Tensor, ...], _out: object) -> None:
        self.forward_passes += len(inputs[0])

    def _count_backward(self, gradient: Tensor) -> None:
        self.backward_passes += len(gradient)
