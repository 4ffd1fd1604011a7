"""Numbers in HDF5 that name their units, as NeXus and Data Exchange store them."""

import h5py
import numpy as np

from ctrecon.io.files.hdf5 import numbers_in, text_of

MM_BY_UNIT = {"m": 1e3, "cm": 10.0, "mm": 1.0, "um": 1e-3, "nm": 1e-6}
SPELLINGS = {"metre": "m", "meter": "m", "micron": "um", "micro": "u", "milli": "m", "centi": "c"}
SPELLINGS |= {"nano": "n", "\N{MICRO SIGN}": "u", "\N{GREEK SMALL LETTER MU}": "u"}


def attribute(stored: h5py.HLObject, name: str) -> str:
    return text_of(stored.attrs.get(name, "")).lower()


def _unit(stored: h5py.Dataset) -> str:
    return attribute(stored, "units") or attribute(stored, "unit")


def degrees(group: h5py.Group, name: str) -> np.ndarray:
    values = numbers_in(group, name)
    return np.degrees(values) if values.size and _unit(group[name]).startswith("rad") else values


def lengths_mm(group: h5py.Group, name: str, usual_unit: str = "") -> np.ndarray:
    """None are given whose unit would be a guess."""
    if not (values := numbers_in(group, name)).size:
        return values
    unit = _unit(group[name]).removesuffix("s") or usual_unit
    for word, symbol in SPELLINGS.items():
        unit = unit.replace(word, symbol)
    return values * MM_BY_UNIT[unit] if unit in MM_BY_UNIT else np.empty(0)


def length_mm(group: h5py.Group, name: str, usual_unit: str = "") -> float | None:
    """Its size, unless it is a placeholder."""
    size = np.abs(lengths_mm(group, name, usual_unit)[:1]).sum()
    return float(f"{size:.7g}") if 0 < size < np.inf else None
