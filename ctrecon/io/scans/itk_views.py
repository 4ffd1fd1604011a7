from ctrecon.io.scans.formats.itk import SUFFIXES as ITK_SUFFIXES

__all__ = ["ITK_SUFFIXES"]
