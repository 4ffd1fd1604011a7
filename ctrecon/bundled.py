"""The names and files of the priors that come with the package."""

from pathlib import Path

_FOLDER = Path(__file__).parent / "priors" / "bundled"
BUNDLED = {
    "bundled": _FOLDER / "ct.safetensors",
    "bundled-ncsnpp": _FOLDER / "ncsnpp.safetensors",
    "bundled-low-dose": _FOLDER / "low-dose.safetensors",
    "bundled-colour": _FOLDER / "colour.safetensors",
}
