"""Small DICOM files built with pydicom alone, and the outside tools that judge ours."""

import os
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pydicom
import pytest
from pydicom import Dataset, FileMetaDataset, uid

PYDICOM_DATA = Path(pydicom.__file__).parent / "data"
TEST_FILES = PYDICOM_DATA / "test_files"
IDENTITY = {"PatientName": "Doe^Jane", "PatientID": "MRN4711", "PatientBirthDate": "19570312"}


def base_hu(slices=5, shape=(16, 16), seed=0):
    """Whole HU that differ in every pixel, so that any flip or swap shows."""
    return np.random.default_rng(seed).integers(-1000, 2000, (slices, *shape)).astype(np.float32)


def make_uid(*words):
    return uid.generate_uid(entropy_srcs=[repr(words)])


def item(**tags):
    dataset = Dataset()
    dataset.update(tags)
    return dataset


def ct_slice(hu, z=0.0, **tags):
    """One axial slice that stores `hu` under its rescale. A tag given as None is left out."""
    defaults = IDENTITY | {
        "SOPClassUID": uid.CTImageStorage,
        "SOPInstanceUID": uid.generate_uid(),
        "StudyInstanceUID": make_uid("study"),
        "SeriesInstanceUID": make_uid("series"),
        "FrameOfReferenceUID": make_uid("frame"),
        "Modality": "CT",
        "ImageType": ["ORIGINAL", "PRIMARY", "AXIAL"],
        "StudyDate": "20240229",
        "StudyDescription": "Follow-up",
        "SeriesDescription": "Abdomen",
        "SeriesNumber": 2,
        "AcquisitionNumber": 1,
        "InstanceNumber": 1,
        "ConvolutionKernel": "B30f",
        "PatientPosition": "HFS",
        "ImagePositionPatient": [-10, -20, z],
        "ImageOrientationPatient": [1, 0, 0, 0, 1, 0],
        "PixelSpacing": [0.75, 0.75],
        "SliceThickness": 2,
        "SamplesPerPixel": 1,
        "PhotometricInterpretation": "MONOCHROME2",
        "Rows": hu.shape[-2],
        "Columns": hu.shape[-1],
        "BitsAllocated": 16,
        "BitsStored": 16,
        "HighBit": 15,
        "PixelRepresentation": 1,
        "RescaleSlope": 1,
        "RescaleIntercept": -1024,
    }
    values = defaults | tags
    dataset = item(**{key: value for key, value in values.items() if value is not None})
    stored = (hu - (values["RescaleIntercept"] or 0)) / (values["RescaleSlope"] or 1)
    dataset.add_new("PixelData", "OW", stored.round().astype(int).astype("<u2").tobytes())
    dataset.file_meta = FileMetaDataset()
    dataset.file_meta.TransferSyntaxUID = uid.ExplicitVRLittleEndian
    return dataset


def ct_slices(hu, spacing=2.0, **tags):
    return [
        ct_slice(image, index * spacing, **{"InstanceNumber": index + 1} | tags)
        for index, image in enumerate(hu)
    ]


def oriented_slices(hu, orientation, step):
    """Slices with ImageOrientationPatient `orientation`, each moved by `step` from the last."""
    return [
        ct_slice(
            image,
            ImageOrientationPatient=[round(float(value), 8) for value in orientation],
            ImagePositionPatient=list(np.round([5, -7, 11] + index * np.array(step), 6)),
        )
        for index, image in enumerate(hu)
    ]


def enhanced_ct(hu, order):
    """One multi-frame file that holds the slices of `hu`, 2 mm apart, in `order`."""
    dataset = ct_slice(hu[list(order)], SOPClassUID=uid.EnhancedCTImageStorage)
    dataset.NumberOfFrames = len(order)

    def moved(*keywords):
        return [item(**{keyword: dataset.pop(keyword).value for keyword in keywords})]

    dataset.SharedFunctionalGroupsSequence = [
        item(
            PixelMeasuresSequence=moved("PixelSpacing", "SliceThickness"),
            PlaneOrientationSequence=moved("ImageOrientationPatient"),
            PixelValueTransformationSequence=moved("RescaleSlope", "RescaleIntercept"),
        )
    ]
    del dataset.ImagePositionPatient
    dataset.PerFrameFunctionalGroupsSequence = [
        item(PlanePositionSequence=[item(ImagePositionPatient=[-10, -20, 2 * index])])
        for index in order
    ]
    return dataset


def save(datasets, folder, names=None):
    """Write `datasets` into `folder` as 0.dcm, 1.dcm, ... or under `names`; return the folder."""
    for index, dataset in enumerate(datasets):
        path = folder / (names[index] if names else f"{index}.dcm")
        path.parent.mkdir(parents=True, exist_ok=True)
        dataset.save_as(path, enforce_file_format=True)
    return folder


def write_base(folder, hu=None, **tags):
    """Five small axial slices 2 mm apart, or those of `hu`; return their HU."""
    hu = base_hu() if hu is None else hu
    save(ct_slices(hu, **tags), folder)
    return hu


def missing_tool(name):
    if os.environ.get("CI"):
        pytest.fail(f"CI must install {name}")
    pytest.skip(f"needs {name}")


def run_tool(name, *arguments):
    if not shutil.which(name):
        missing_tool(f"{name}, from Debian's dcmtk or dicom3tools")
    return subprocess.run(
        [name, *map(str, arguments)], capture_output=True, text=True, errors="replace", timeout=60
    )


def convert(folder, tool, *options):
    """Rewrite each file of `folder` with one of DCMTK's converters."""
    for path in list(folder.iterdir()):
        converted = path.with_suffix(".new")
        run_tool(tool, *options, path, converted).check_returncode()
        converted.replace(path)


def validator_errors(folder):
    """What dciodvfy and dcentvfy find wrong with the series in `folder`."""
    files = sorted(folder.iterdir())
    runs = [run_tool("dciodvfy", file) for file in files] + [run_tool("dcentvfy", *files)]
    assert "CTImage" in runs[0].stderr
    return [line for run in runs for line in run.stderr.splitlines() if "Error" in line]


def read_with_itk(path):
    """A DICOM folder or NIfTI file as SimpleITK sees it: values, and each voxel's place in LPS."""
    try:
        import SimpleITK as sitk
    except ImportError:
        missing_tool("SimpleITK")
    files = sitk.ImageSeriesReader.GetGDCMSeriesFileNames(str(path)) if path.is_dir() else [path]
    values, places = [], []
    for file in files:  # one by one, as a volume of them would hide gaps and tilt
        image = sitk.ReadImage(str(file))
        values.append(sitk.GetArrayFromImage(image))
        indices = np.moveaxis(np.indices(values[-1].shape)[::-1], 0, -1)
        steps = np.reshape(image.GetDirection(), (3, 3)) * image.GetSpacing()
        places.append(image.GetOrigin() + indices @ steps.T)
    return np.concatenate(values), np.concatenate(places)


def voxel_places(series):
    """Where we say that each voxel of `series` lies, as (slices, rows, columns, 3)."""
    grid = series.grid
    down, across = np.indices(grid.shape)[..., None]
    return np.array(
        [
            plane.first_pixel_mm(grid)
            + across * grid.column_spacing_mm * np.array(plane.row_direction)
            + down * grid.row_spacing_mm * np.array(plane.column_direction)
            for plane in series.planes
        ]
    )
