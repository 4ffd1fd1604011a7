"""Weights files: safetensors, with a JSON card and checksums in the header."""

import hashlib
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from safetensors import safe_open
from safetensors.torch import save

from ctrecon.errors import InputError
from ctrecon.io.files.atomic import replacing
from ctrecon.io.files.versions import check_stamp, reading, stamp


def checksum(tensors: Mapping[str, torch.Tensor]) -> str:
    digest = hashlib.sha256()
    for name in sorted(tensors):
        digest.update(name.encode())
        digest.update(tensors[name].cpu().flatten().view(torch.uint8).numpy().tobytes())
    return digest.hexdigest()


def _text_checksum(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()


def write_weights(path: Path, tensors: Mapping[str, torch.Tensor], card: Mapping[str, Any]) -> None:
    plain = {name: tensor.detach().cpu().contiguous() for name, tensor in tensors.items()}
    text = json.dumps(card)
    sums = {"sha256": checksum(plain), "card_sha256": _text_checksum(text)}
    header = stamp("weights") | {"card": text} | sums
    with replacing(path) as draft:
        draft.write_bytes(save(plain, {key: str(value) for key, value in header.items()}))


def read_weights(path: Path) -> tuple[dict[str, torch.Tensor], dict[str, Any]]:
    with reading(path, "a weights file"), safe_open(path, "pt") as file:
        header = file.metadata() or {}
        check_stamp(header, "weights", path)
        tensors = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
        card_sum = _text_checksum(header["card"])
        if checksum(tensors) != header["sha256"] or header.get("card_sha256", card_sum) != card_sum:
            raise InputError(f"{path} is damaged: its checksum does not match; copy it again")
        return tensors, dict(json.loads(header["card"]))


def read_card(path: Path) -> dict[str, Any]:
    """The card alone, unchecked, for choosing among files."""
    with reading(path, "a weights file"), safe_open(path, "pt") as file:
        header = file.metadata() or {}
        check_stamp(header, "weights", path)
        return dict(json.loads(header["card"]))


def load_tensors(network: torch.nn.Module, tensors: Mapping[str, torch.Tensor], path: Path) -> None:
    """Fill a network that may be on the meta device, refusing tensors that do not fit it."""
    empty = network.state_dict()
    if {name: t.shape for name, t in tensors.items()} != {n: t.shape for n, t in empty.items()}:
        raise InputError(f"the tensors in {path} do not fit the network that it names")
    for name, tensor in tensors.items():
        same_kind = tensor.is_floating_point() == empty[name].is_floating_point()
        if not (same_kind and tensor.isfinite().all()):
            raise InputError(
                f"{path} holds weights that are not finite real numbers; use another file"
            )
    network.load_state_dict({n: t.to(empty[n].dtype) for n, t in tensors.items()}, assign=True)
