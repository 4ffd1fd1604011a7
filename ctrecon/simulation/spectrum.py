"""A tube's spectrum, the beam hardening that it causes, and the water correction that undoes it."""

from functools import lru_cache

import numpy as np

from ctrecon.units import WATER_ATTENUATION_PER_MM

# Attenuation per mm, from NIST's tables of mass attenuation (Hubbell and Seltzer).
TABLE_KEV = (15, 20, 30, 40, 50, 60, 80, 100, 150)
WATER = (0.1673, 0.08096, 0.03756, 0.02683, 0.02269, 0.02059, 0.01837, 0.01707, 0.01505)
BONE = (1.7341, 0.7682, 0.2556, 0.1278, 0.08145, 0.06044, 0.0428, 0.03562, 0.02842)
ALUMINIUM = (2.147, 0.9287, 0.3044, 0.1534, 0.09935, 0.07498, 0.05447, 0.04599, 0.03719)
# CT numbers are taken to hold at this energy, and to be water alone up to the second.
REFERENCE_KEV, BONE_FROM_DENSITY = 70.0, 1.1
ENERGIES = 24
WATER_THICKNESSES_MM = np.array([-20, *np.arange(0, 700, 10), 1000, 1500, 3000])


def _at(table: tuple[float, ...], kev: np.ndarray | float) -> np.ndarray:
    return np.exp(np.interp(np.log(kev), np.log(TABLE_KEV), np.log(table)))


def spectrum(
    kvp: float, filtration_mm: tuple[float, ...], detectors: int
) -> tuple[np.ndarray, np.ndarray]:
    """Energies, and each one's share of each detector's signal in air, by Kramers' law."""
    kev = TABLE_KEV[0] + (kvp - TABLE_KEV[0]) * (np.arange(ENERGIES) + 0.5) / ENERGIES
    from_middle = np.abs(np.linspace(-1, 1, detectors))
    aluminium_mm = np.interp(from_middle, np.linspace(0, 1, len(filtration_mm)), filtration_mm)
    shares = (kvp - kev) * np.exp(-aluminium_mm[:, None] * _at(ALUMINIUM, kev))
    return kev, shares / shares.sum(axis=1, keepdims=True)


def water_and_bone(attenuation: np.ndarray) -> np.ndarray:
    """Each pixel's shares of the two, which give its attenuation at the reference energy."""
    density = attenuation / WATER_ATTENUATION_PER_MM
    bone_density = _at(BONE, REFERENCE_KEV) / _at(WATER, REFERENCE_KEV)
    bone = (density - BONE_FROM_DENSITY).clip(min=0) / (bone_density - BONE_FROM_DENSITY)
    return np.stack([density - bone * bone_density, bone]).astype(np.float32)


def hardened(
    water_mm: np.ndarray, bone_mm: np.ndarray | float, kvp: float, filtration_mm: tuple[float, ...]
) -> np.ndarray:
    """The line integrals measured through paths of (..., detectors)."""
    kev, shares = spectrum(kvp, filtration_mm, water_mm.shape[-1])
    signal = np.zeros(water_mm.shape)
    for water, bone, share in zip(_at(WATER, kev), _at(BONE, kev), shares.T, strict=True):
        signal += share * np.exp(-(water * water_mm + bone * bone_mm).astype(float).clip(max=600))
    return -np.log(signal)


@lru_cache(4)
def _water_table(kvp: float, filtration_mm: tuple[float, ...], detectors: int) -> np.ndarray:
    return hardened(WATER_THICKNESSES_MM[:, None].repeat(detectors, 1), 0.0, kvp, filtration_mm)


def water_thickness_mm(
    lines: np.ndarray, kvp: float, filtration_mm: tuple[float, ...]
) -> np.ndarray:
    """How much water would have given each line integral of (..., detectors)."""
    table = _water_table(kvp, filtration_mm, lines.shape[-1])
    pairs = zip(np.moveaxis(lines, -1, 0), table.T, strict=True)
    return np.stack([np.interp(found, known, WATER_THICKNESSES_MM) for found, known in pairs], -1)
