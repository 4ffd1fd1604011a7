"""A bow-tie filter's profile where the object hides it, from the columns that see air.

Every shape of a wide family is fitted to those columns. The guess is safe if all that fit agree.
"""

import itertools

import numpy as np
from scipy import ndimage, special

from ctrecon.calibration.evening import across

# A filter thickens as this power of the distance from its middle. Then it levels off, or steepens
# if the value is negative. Each has its chance.
POWERS = {2.0: 0.7, 2.5: 0.05, 3.0: 0.1, 3.5: 0.05, 4.0: 0.1}
LEVELLINGS = {0.0: 0.5} | dict.fromkeys(np.sinh(np.linspace(-1.4, 3.4, 100)).tolist(), 0.005)
# Neighbouring columns share their errors, so they are joined into so many runs.
RUNS = 24
# The inner runs may see a blanket or a couch in every view, which adds about this line integral.
FAINT_MATTER, MOST_DROPPED_RUNS = 0.002, 14
# How far a shape may be from the filter's, as a share of its range, and still count as exact.
SHAPE_ERROR = 1e-4
# The line integral by which a safe guess may be off.
LARGEST_DOUBT = 0.04


def guessed(floor: np.ndarray, is_open: np.ndarray, noise: float) -> np.ndarray | None:
    """What air reads in every column. `floor` is the least that each reads, with that noise."""
    place, opened = across(len(floor)), np.flatnonzero(is_open)
    if len(opened) < RUNS:
        return None
    runs = np.array_split(opened, RUNS)
    means = np.array([np.isin(range(len(floor)), run) / len(run) for run in runs])
    inner_first = np.argsort(means @ ndimage.distance_transform_edt(is_open))
    means, terms = means[inner_first], _terms(place)
    seen, seen_terms = means @ floor, means @ terms
    least = noise**2 * RUNS / len(opened) + (SHAPE_ERROR * np.ptp(seen)) ** 2 + 1e-30
    curves, scores = [], []
    for dropped in range(MOST_DROPPED_RUNS + 1):
        fits = np.linalg.pinv(seen_terms[:, dropped:]) @ seen[dropped:]
        curves.append(np.einsum("sct,st->sc", terms, fits))
        left = seen - curves[-1] @ means.T
        # Matter only adds, so a dropped run that reads too low still counts.
        left[:, :dropped] = left[:, :dropped].clip(max=0)
        count = RUNS - dropped - terms.shape[-1]
        deviation = np.sqrt((left**2).sum(axis=1) / count + least)
        scores.append(-count * np.log(deviation / FAINT_MATTER))
    priors = np.outer([*POWERS.values()], [*LEVELLINGS.values()]).ravel()
    chances = special.softmax(np.log(priors) + scores)
    guess = np.tensordot(chances, curves)
    doubt = np.sqrt(np.tensordot(chances, (curves - guess) ** 2))
    if doubt.max() > LARGEST_DOUBT:
        return None
    # Where air was surely seen, it counts for more than any shape.
    sure = means[chances.sum(axis=1).argmax() :].any(axis=0)
    return guess + np.interp(place, place[sure], (floor - guess)[sure])


def _terms(place: np.ndarray) -> np.ndarray:
    """Of (shapes, columns, 3): a level, a tilt and the shape."""
    rises = ((np.abs(place) ** p, k) for p, k in itertools.product(POWERS, LEVELLINGS))
    shapes = np.array([rise * special.exprel(-k * rise) for rise, k in rises])
    return np.stack(np.broadcast_arrays(1.0, place, shapes), axis=-1)
