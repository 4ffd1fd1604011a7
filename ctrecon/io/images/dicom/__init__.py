"""DICOM as hospitals export it, and derived CT series that line up with their source."""

from ctrecon.io.images.dicom.found import FoundSeries, Skipped, Survey
from ctrecon.io.images.dicom.privacy import deidentify
from ctrecon.io.images.dicom.survey import find_series
from ctrecon.io.images.dicom.writing import is_series_folder, with_study, write_dicom

__all__ = [
    "FoundSeries",
    "Skipped",
    "Survey",
    "deidentify",
    "find_series",
    "is_series_folder",
    "with_study",
    "write_dicom",
]
