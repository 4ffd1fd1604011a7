"""Limits on what a header may claim, checked before anything is allocated."""

from ctrecon.errors import InputError

MAX_MATRIX = 8192
MAX_DETECTORS = 16384
MAX_VIEWS, MAX_VIEWS_A_TURN = 500_000, 20_000
MAX_RECORD_BYTES = 10_240  # of how a series was made: what a DICOM comment holds
MAX_SLICES = 100_000
MAX_UNPACKED_BYTES = 256 * 2**30
MAX_TEXT_BYTES = 16 * 2**20


def check_count(count: int, limit: int, what: str) -> None:
    """Refuse a `count` of `what` (a plural, such as "rows in a.dcm") outside 1..limit."""
    if not 1 <= count <= limit:
        raise InputError(f"the number of {what} must be between 1 and {limit}, not {count}")
