"""Gather the freely licensed photographs that installed packages ship, for the colour prior.

Usage: python data_prep/photographs.py FOLDER. Two of them need `pip install scikit-learn`.
"""

import shutil
import sys
from importlib.resources import files
from pathlib import Path

from ctrecon.io.images.examples import held_out_photographs

SCIKIT_IMAGE = Path(str(files("skimage")), "data")
SCIKIT_LEARN = Path(str(files("sklearn")), "datasets", "images")
COLOUR = "astronaut.png rocket.jpg ihc.png hubble_deep_field.jpg retina.jpg"
GREY = "camera.png coins.png brick.png gravel.png"
SPLITS = {
    "train": [
        *(SCIKIT_IMAGE / name for name in f"{COLOUR} {GREY}".split()),
        SCIKIT_LEARN / "china.jpg",
    ],
    "val": [SCIKIT_LEARN / "flower.jpg", SCIKIT_IMAGE / "motorcycle_left.png"],
    "test": held_out_photographs(),
}

if __name__ == "__main__":
    for split, paths in SPLITS.items():
        folder = Path(sys.argv[1], split)
        folder.mkdir(parents=True, exist_ok=True)
        for path in paths:
            shutil.copy(path, folder)
