"""Counts and lists, as a sentence has them."""

from collections.abc import Iterable


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (count != 1)}"


def listed(items: Iterable[str]) -> str:
    """With semicolons if an item has a comma of its own."""
    *first, last = parts = list(items)
    if any(", " in part for part in parts) and len(first) > 1:
        return f"{'; '.join(first)}; and {last}"
    return f"{', '.join(first)} and {last}" if first else last


def named(label: str) -> str:
    """In quotation marks, if it would otherwise run into its sentence."""
    return (
        f"\N{LEFT DOUBLE QUOTATION MARK}{label}\N{RIGHT DOUBLE QUOTATION MARK}"
        if "," in label
        else label
    )


def capitalized(text: str) -> str:
    """Unlike `str.capitalize`, it leaves the other letters alone."""
    return text[:1].upper() + text[1:]
