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
from ctrecon.io.atomic import replacing
from ctrecon.io.versions import check_stamp, reading, stamp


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
