"""From what the user names to a prior."""

from pathlib import Path

from ctrecon.devices import choose_device
from ctrecon.io.diffusers_model import is_diffusers_source
from ctrecon.priors.diffusers_prior import DiffusersPrior
from ctrecon.priors.prior import BUNDLED, Prior, read_network


def load_prior(
    path: str | Path | None = None,
    *,
    hu_range: tuple[float, float] | None = None,
    device: str = "auto",
) -> Prior:
    """Load a weights file, a diffusers pipeline, "bundled-colour", or the bundled CT prior.

    A score_sde checkpoint or a diffusers model of one channel does not say which HU its black and
    white stand for, so it needs `hu_range`.
    """
    if path is not None and str(path) not in BUNDLED and is_diffusers_source(Path(path)):
        return DiffusersPrior(Path(path), hu_range, choose_device(device))
    return Prior(*read_network(path, hu_range), choose_device(device))
