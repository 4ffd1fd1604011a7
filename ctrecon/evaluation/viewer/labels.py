"""Names for several results that say how their runs differ."""

from collections.abc import Sequence

from ctrecon.provenance import Provenance
from ctrecon.series import Series

# These change the image so much that they are named whenever they differ.
ALWAYS_NAMED = "geometry", "photons", "dose"
WORDS = {
    "geometry": "{}",
    "photons": "{} photons",
    "arc_deg": "{}\N{DEGREE SIGN}",
    "matrix": "{} pixels",
    "source": "{}",
}
SPECIAL_WORDS = {
    "infinite photons": "no noise",
    "ideal True": "ideal",
    "ideal False": "not ideal",
}
LONGEST_VALUE = 24


def labels_of(results: Sequence[Series]) -> list[str]:
    """The method and the views, and then as few facts as tell each from the others."""
    labels = [each.provenance.label or "Result" for each in results]
    facts = [_facts(each.provenance, each.grid.shape) for each in results]
    for name in dict.fromkeys([*ALWAYS_NAMED, *(name for own in facts for name in own)]):
        values, kinds = [own.get(name) for own in facts], list(labels)
        for index, value in enumerate(values):
            rivals = {
                other for other, kind in zip(values, kinds, strict=True) if kind == kinds[index]
            }
            if name in ALWAYS_NAMED:
                rivals |= set(filter(None, values))
            if value and len(rivals) > 1:
                labels[index] += f", {_in_words(name, value)}"
    return [f"{n}: {label}" for n, label in enumerate(labels, 1)] if len(labels) > 1 else labels


def _facts(made: Provenance, shape: tuple[int, int]) -> dict[str, str]:
    """Causes come before what follows from them: a finer matrix is given more detectors."""
    matrix = "{} \N{MULTIPLICATION SIGN} {}".format(*shape)
    return {"matrix": matrix, **made.scan, **made.method, "source": made.source, **made.calibration}


def _in_words(name: str, value: str) -> str:
    short = (
        value if len(value) <= LONGEST_VALUE else f"{value[:LONGEST_VALUE]}\N{HORIZONTAL ELLIPSIS}"
    )
    short = short.replace("e+0", "e")
    words = WORDS[name].format(short) if name in WORDS else f"{name.replace('_', ' ')} {short}"
    return SPECIAL_WORDS.get(words, words)
