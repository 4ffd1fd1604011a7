"""Corrections of the whole detector, which come before its views are turned upright."""

from ctrecon.scan import Scan


def evened(scan: Scan) -> Scan:
    return scan
