"""How many slices a device solves at once."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TypeVar

import torch

from ctrecon.support.devices import free_bytes

Result = TypeVar("Result")

# For each pixel or ray: a generous guess for the bundled prior. Larger networks learn their limit.
BYTES_A_VALUE = 2048
# A stopped run loses the batch that it was solving.
MAX_BATCH_SLICES = 128


@dataclass
class Capacity:
    """A guess from the free memory, halved whenever it proves too large. On a CPU it is one."""

    device: torch.device
    limit: int = MAX_BATCH_SLICES
    _granted: int = field(default=1, init=False)

    def slices(self, values_a_slice: int) -> int:
        fitting = free_bytes(self.device) // (BYTES_A_VALUE * values_a_slice)
        self._granted = max(1, min(fitting, self.limit))
        return self._granted

    def fitted(self, attempt: Callable[[], Result]) -> Result:
        """Repeat `attempt`, which sizes its batch by `slices`, until the memory is enough."""
        while True:
            try:
                return attempt()
            except torch.OutOfMemoryError:
                if self._granted == 1:
                    raise
                self.limit = self._granted = self._granted // 2
