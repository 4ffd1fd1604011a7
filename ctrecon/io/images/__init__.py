"""DICOM, NIfTI, NRRD, MetaImage, arrays and photographs."""
