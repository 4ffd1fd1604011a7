"""Decoding compressed frames in child processes.

The decoders are native code that can abort or hang on a damaged stream. Each thread that is
decoding has a child to itself, so threads also decode in parallel.
"""

import atexit
import os
import pickle
import subprocess
import sys
import threading
from collections import defaultdict
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from pydicom import uid

from ctrecon.io.images.dicom.decoding.streams import claimed_shape
from ctrecon.io.images.dicom.parsing import Damaged

TIMEOUT_S = 120
SCRIPT = Path(__file__).with_name("decoder_process.py")
END_OF_IMAGE = b"\xff\xd9"

# By process, because a fork must not talk to its parent's children.
_idle: defaultdict[int, list[subprocess.Popen[bytes]]] = defaultdict(list)


def decompress(frame: bytes, syntax: uid.UID, options: dict[str, Any]) -> np.ndarray:
    if syntax != uid.RLELossless:
        if END_OF_IMAGE not in frame[-16:] and not frame.rstrip(b"\0").endswith(END_OF_IMAGE):
            raise Damaged("its compressed pixels are cut short")
        if claimed_shape(frame, syntax) != (options["rows"], options["columns"]):
            raise Damaged("its compressed pixels are not of the size that its header says")
    image = _ask_child((frame, syntax, options))
    if image is None:
        raise Damaged(f"its pixels cannot be decoded as {syntax.name}")
    return image


def _ask_child(request: object) -> np.ndarray | None:
    child, image = _take_child(), None
    assert child.stdin and child.stdout
    watchdog = threading.Timer(TIMEOUT_S, child.kill)
    watchdog.daemon = True
    watchdog.start()
    try:
        with suppress(EOFError, BrokenPipeError, pickle.UnpicklingError):
            pickle.dump(request, child.stdin)
            child.stdin.flush()
            image = pickle.load(child.stdout)
    finally:
        watchdog.cancel()
        if image is None:  # a decoder that has failed is not trusted again
            _stop(child)
        else:
            _idle[os.getpid()].append(child)
    return image


def _take_child() -> subprocess.Popen[bytes]:
    with suppress(IndexError):
        while (child := _idle[os.getpid()].pop()).poll() is not None:
            _stop(child)
        return child
    # In its own session it misses Ctrl-C, and ends when its input closes.
    return subprocess.Popen(
        [sys.executable, "-P", SCRIPT],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        env=os.environ | {"OMP_NUM_THREADS": "1"},
        start_new_session=True,
    )


def _stop(child: subprocess.Popen[bytes]) -> None:
    with suppress(BrokenPipeError), child:
        child.kill()


@atexit.register
def _stop_idle() -> None:
    for child in _idle.pop(os.getpid(), []):
        _stop(child)
