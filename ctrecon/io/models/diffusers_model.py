"""A diffusers UNet2DModel with its scheduler's settings, from a folder or the Hugging Face hub."""

import json
import re
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from torch import nn

from ctrecon.errors import InputError
from ctrecon.io.files.versions import reading

HUB_NAME = re.compile(r"\w[\w.-]*/\w[\w.-]*")
FILE_SUFFIXES = (".safetensors", ".pt", ".pth", ".ckpt", ".bin")
SCHEDULER = "scheduler_config.json"


def is_diffusers_source(path: Path) -> bool:
    """A folder, or OWNER/NAME where that cannot be a mistyped file."""
    if path.exists():
        return path.is_dir()
    named = bool(HUB_NAME.fullmatch(path.as_posix())) and path.suffix not in FILE_SUFFIXES
    return named and not path.parent.exists()


def read_diffusers(source: Path) -> tuple[nn.Module, dict[str, Any]]:
    """Only settings and tensors are read: a pipeline's own code is never run."""
    if source.is_dir() and not _part(source, "scheduler", SCHEDULER):
        raise InputError(
            f"{source} is a folder but no diffusers pipeline; name a weights file, "
            "such as a run's best.safetensors"
        )
    if find_spec("diffusers") is None:
        raise InputError(f"{source} needs diffusers; run `pip install diffusers`")
    from diffusers import UNet2DModel

    folder = source if source.is_dir() else _download(source.as_posix())
    with reading(folder, "a diffusers pipeline"):
        unet, scheduler = (
            _part(folder, "unet", "config.json"),
            _part(folder, "scheduler", SCHEDULER),
        )
        if (
            not (unet and scheduler)
            or json.loads(unet.read_bytes())["_class_name"] != "UNet2DModel"
        ):
            raise InputError(f"{source} holds no UNet2DModel with a scheduler")
        if (folder / "vqvae").exists() or (folder / "vae").exists():
            raise InputError(f"{source} is a latent model; use one that works on pixels")
        network, found = UNet2DModel.from_pretrained(
            unet.parent, output_loading_info=True, low_cpu_mem_usage=False
        )
        # diffusers would only warn, and go on with random weights.
        if found["missing_keys"]:
            raise InputError(f"{source} lacks weights, such as {min(found['missing_keys'])}")
        return network, json.loads(scheduler.read_bytes())


def _part(folder: Path, subfolder: str, name: str) -> Path | None:
    """Older pipelines keep all their files at the top."""
    return next((p for p in (folder / subfolder / name, folder / name) if p.is_file()), None)


def _download(name: str) -> Path:
    from huggingface_hub import snapshot_download

    try:
        return Path(snapshot_download(name, allow_patterns=["*.json", "*.safetensors", "*.bin"]))
    except Exception as error:  # the hub's client raises many kinds
        raise InputError(
            f"{name} is no file here, and the hub did not give it ({type(error).__name__}); "
            "check the name and the network, or download it and name the folder"
        ) from error
