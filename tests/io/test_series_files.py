import itertools
import subprocess
import sys
import tracemalloc
from dataclasses import replace

import h5py
import nibabel
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.transform import Rotation

from ctrecon.errors import InputError
from ctrecon.grids import ImageGrid
from ctrecon.io.images.series_files import check_writable, read_series, write_series
from ctrecon.io.images.series_hdf5 import read_placement, write_placement
from ctrecon.series import Plane, Series, Stack, axial_planes
from tests.dicom_builders import base_hu, read_with_itk, voxel_places, write_base

HU = base_hu(4, (6, 9))
GRID = ImageGrid(6, 9, 0.5, 0.8)
AXIAL = Series(Stack.of(HU), GRID, axial_planes(4, 2.5))
NAMES = ["folder", "a.npy", "a.nii", "a.nii.gz", "a.nrrd", "a.h5"]


def write(series, path):
    write_series(series, path)
    return path


def random_series(seed):
    random = np.random.default_rng(seed)
    slices, rows, columns = random.integers(1, 7, 3).tolist()
    across, down, normal = Rotation.from_rotvec(random.normal(0, 2, 3)).as_matrix()
    start, step = random.uniform(-500, 500, 3), random.uniform(0.3, 5) * normal
    planes = (Plane(tuple(start + i * step), tuple(across), tuple(down), 1) for i in range(slices))
    hu = random.uniform(-3000, 9000, (slices, rows, columns)).astype(np.float32)
    return Series(Stack.of(hu), ImageGrid(rows, columns, *random.uniform(0.1, 3, 2)), tuple(planes))


@pytest.mark.parametrize("name", ["a.nii.gz", "a.nrrd"])
def test_simpleitk_reads_our_volumes_as_we_meant(tmp_path, name):
    for series in [AXIAL, AXIAL.select([3, 2, 1]), *map(random_series, range(8))]:
        values, places = read_with_itk(write(series, tmp_path / name))
        assert_array_equal(values, series.images)
        assert_allclose(places, voxel_places(series), atol=1e-3)


def test_nifti_in_any_axis_order_comes_out_as_dicom_shows_it(tmp_path):
    image = nibabel.load(write(AXIAL, tmp_path / "ours.nii"))
    for axes in itertools.permutations(range(3)):
        for flips in itertools.product([1, -1], repeat=3):
            image.as_reoriented(np.transpose([axes, flips])).to_filename(tmp_path / "turned.nii")
            series = read_series(tmp_path / "turned.nii")
            assert_array_equal(series.images, HU)
            assert_allclose(voxel_places(series), voxel_places(AXIAL), atol=1e-5)


def test_nifti_that_simpleitk_made_from_dicom_equals_the_dicom(tmp_path):
    write_base(tmp_path / "in", HU, PixelSpacing=[0.5, 0.8])
    _, places = read_with_itk(tmp_path / "in")
    import SimpleITK as sitk

    volume = sitk.ReadImage(sitk.ImageSeriesReader.GetGDCMSeriesFileNames(str(tmp_path / "in")))
    sitk.WriteImage(sitk.DICOMOrient(volume, "RAS"), str(tmp_path / "a.nii.gz"))
    series = read_series(tmp_path / "a.nii.gz")
    assert_array_equal(series.images, HU)
    assert_allclose(voxel_places(series), places, atol=1e-4)


@pytest.mark.parametrize("kind", [nibabel.Nifti1Image, nibabel.Nifti2Image])
def test_nifti_scaling_units_and_a_fourth_axis_of_one(tmp_path, kind):
    image = kind(HU.T[..., None], np.diag([-0.0008, -0.0005, 0.0025, 1]))
    image.set_data_dtype("uint16")
    image.header.set_xyzt_units("meter")
    image.to_filename(tmp_path / "a.nii.gz")
    series = read_series(tmp_path / "a.nii.gz")
    assert_allclose(series.images, HU, atol=0.05)
    assert series.grid.row_spacing_mm == pytest.approx(0.5)


def plain_nifti(path, array, affine=None, sizes=None):
    image = nibabel.Nifti1Image(array, affine)
    if sizes:
        image.header["pixdim"][1:4] = sizes
    image.to_filename(path)
    return path


@pytest.mark.parametrize("affine", [None, np.eye(4), np.diag([-1, -1, 1, 1])])
def test_a_nifti_of_a_plain_array_needs_its_sides_and_sizes_stated(tmp_path, affine):
    path = plain_nifti(tmp_path / "a.nii", HU.T, affine)
    stated = {"orientation": "RAS", "pixel_size_mm": 0.5, "slice_spacing_mm": 2.5}
    for lacking in stated:
        option = lacking.removesuffix("_mm").replace("_", "-")
        with pytest.raises(InputError, match=f"give --{option}[^-]*$"):
            read_series(path, **stated | {lacking: None})
    series = read_series(path, **stated)
    assert_array_equal(series.images, HU[:, ::-1, ::-1])
    assert_allclose(np.ptp(voxel_places(series), axis=(0, 1, 2)), [8 * 0.5, 5 * 0.5, 3 * 2.5])


def test_a_stated_orientation_means_what_nibabels_axis_codes_do(tmp_path):
    image = nibabel.load(write(AXIAL, tmp_path / "ours.nii"))
    for axes in itertools.permutations(range(3)):
        for flips in itertools.product([1, -1], repeat=3):
            turned = image.as_reoriented(np.transpose([axes, flips]))
            codes, sizes = "".join(nibabel.aff2axcodes(turned.affine)), turned.header.get_zooms()
            path = plain_nifti(tmp_path / "a.nii", turned.get_fdata(), sizes=sizes)
            series = read_series(path, orientation=codes.lower())
            assert_array_equal(series.images, HU)
            assert_allclose(np.ptp(voxel_places(series), axis=(0, 1, 2)), [6.4, 2.5, 7.5])


@pytest.mark.parametrize(
    ("affine", "sizes", "stated", "cause"),
    [
        (None, (0.8, 0.5, 2), {}, "give --orientation"),
        (None, (0.8, 0.5, 0), {"orientation": "LPS"}, "give --slice-spacing"),
        (None, (0.8, 0.5, 2), {"orientation": "LRS"}, "one each of"),
        (None, (0.8, 0.5, 2), {"orientation": "LP"}, "one each of"),
        (None, (0.8, 0.5, 0), {"orientation": "LPS", "slice_spacing_mm": -1}, "positive"),
        (np.diag([2, 2, 3, 1]), None, {"orientation": "LPS"}, "RAS; leave out --orientation"),
        (np.diag([2, 2, 3, 1]), None, {"pixel_size_mm": 1}, "leave out --pixel-size"),
    ],
)
def test_what_is_stated_must_fill_what_a_nifti_lacks(tmp_path, affine, sizes, stated, cause):
    with pytest.raises(InputError, match=cause):
        read_series(plain_nifti(tmp_path / "a.nii", HU.T, affine, sizes), **stated)


def test_a_volume_turned_by_45_degrees_comes_back_as_it_was_written(tmp_path):
    for degrees in range(0, 180, 10):
        across, down, normal = Rotation.from_euler(
            "zyx", [0, 45, degrees], degrees=True
        ).as_matrix()
        planes = tuple(Plane(tuple(z * normal), tuple(across), tuple(down)) for z in range(4))
        back = read_series(write(replace(AXIAL, planes=planes), tmp_path / "a.nrrd"))
        assert_array_equal(back.images, HU)


def test_our_own_volume_of_unit_voxels_at_the_origin_is_placed(tmp_path):
    planes = tuple(Plane((4, 2.5, z)) for z in range(4))
    series = Series(Stack.of(HU), ImageGrid(6, 9, 1, 1), planes)
    assert_array_equal(read_series(write(series, tmp_path / "a.nii")).images, HU)


@pytest.mark.parametrize("name", ["a.nii", "a.nrrd"])
@pytest.mark.parametrize("kind", ["dicom", "nifti"])
def test_a_lone_slice_is_given_no_thickness_that_nobody_stated(tmp_path, kind, name):
    if kind == "dicom":
        write_base(source := tmp_path / "in", HU[:1], SliceThickness=None)
    else:
        source = plain_nifti(tmp_path / "in.nii", HU[0].T, np.diag([0.8, 0.5, 1, 1]))
    series = read_series(source)
    assert read_series(write(series, tmp_path / "out")).planes[0].thickness_mm is None
    with pytest.raises(InputError, match="--slice-spacing"):
        check_writable(series, tmp_path / name)
    back = read_series(write(read_series(source, slice_spacing_mm=3), tmp_path / name))
    assert back.planes[0].thickness_mm == 3


def test_nifti_of_several_volumes_is_refused(tmp_path):
    nibabel.Nifti1Image(np.zeros((4, 4, 2, 3), "i2"), np.eye(4)).to_filename(tmp_path / "a.nii")
    with pytest.raises(InputError, match="3 volumes"):
        read_series(tmp_path / "a.nii")


@pytest.mark.parametrize("array", [HU, HU[0], np.asfortranarray(HU), HU.astype(">i2")])
def test_numpy_volumes_in_any_layout(tmp_path, array):
    np.save(tmp_path / "a.npy", array)
    with pytest.raises(InputError, match="--pixel-size"):
        read_series(tmp_path / "a.npy")
    series = read_series(tmp_path / "a.npy", pixel_size_mm=0.7)
    assert series.grid == ImageGrid(6, 9, 0.7, 0.7)
    back = np.load(write(series, tmp_path / "b.npy"))
    assert back.dtype == np.float32
    assert_array_equal(back, array.reshape(-1, 6, 9))


@pytest.mark.parametrize(
    ("array", "cause"),
    [
        (np.array([[{}]]), "real numbers"),
        (HU.astype(complex), "real numbers"),
        (np.zeros(5), "shape"),
        (np.zeros((0, 4, 4)), "slices"),
        (np.zeros((1, 9000), "i1"), "8192"),
        (np.where(HU[2, 1, 1] == HU, np.nan, HU), "slice 2 .* NaN"),
    ],
)
def test_arrays_that_are_no_ct_volume_are_refused(tmp_path, array, cause):
    np.save(tmp_path / "a.npy", array)
    with pytest.raises(InputError, match=cause):
        np.asarray(read_series(tmp_path / "a.npy", pixel_size_mm=1).images)


def test_placement_is_stored_exactly(tmp_path):
    write_base(tmp_path / "in")
    series = read_series(tmp_path / "in")
    placement = series.grid, series.planes, series.header, "attenuation"
    with h5py.File(tmp_path / "a.h5", "w") as file:
        write_placement(file, *placement)
        assert read_placement(file) == placement


def test_an_hdf5_series_cannot_link_to_another_file(tmp_path):
    write(AXIAL, tmp_path / "other.h5")
    with h5py.File(write(AXIAL, tmp_path / "a.h5"), "r+") as file:
        del file["images"]
        file["images"] = h5py.ExternalLink(tmp_path / "other.h5", "images")
    with pytest.raises(InputError, match="another file"):
        read_series(tmp_path / "a.h5")


@pytest.mark.parametrize("name", ["a.nii.gz", "a.nrrd", "a.h5"])
def test_attenuation_stays_attenuation(tmp_path, name):
    series = replace(AXIAL, units="attenuation")
    assert read_series(write(series, tmp_path / name)).units == "attenuation"


@pytest.mark.parametrize("name", NAMES)
def test_nan_is_refused_and_the_old_output_stays(tmp_path, name):
    write(AXIAL, tmp_path / name)
    broken = HU + 5
    broken[3, 0, 0] = np.nan
    with pytest.raises(InputError, match="NaN"):
        write(replace(AXIAL, images=Stack.of(broken)), tmp_path / name)
    assert [path.name for path in tmp_path.iterdir()] == [name]
    assert_array_equal(read_series(tmp_path / name, pixel_size_mm=1).images, HU)


@pytest.mark.parametrize("name", sorted(set(NAMES) - {"a.nrrd"}))  # ITK reads a volume whole
def test_series_are_streamed(tmp_path, name):
    stack = Stack((48, 256, 256), lambda index: np.full((256, 256), index))
    series = Series(stack, ImageGrid(256, 256, 1, 1), axial_planes(48, 1))
    tracemalloc.start()
    back = read_series(write(series, tmp_path / name), pixel_size_mm=1)
    assert [image[0, 0] for image in back.images] == list(range(48))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.75 * 4 * np.prod(stack.shape)


def test_check_writable_refuses_early_and_loads_no_pixel(tmp_path):
    series = replace(AXIAL, images=Stack(HU.shape, lambda _: pytest.fail("loaded pixels")))
    for name in ["a.png", "a.TIF", "a.dcm", "a.zip", "a.npy.gz", "a.mha", "a.nhdr"]:
        with pytest.raises(InputError, match="name a folder for DICOM"):
            check_writable(series, tmp_path / name)
    for name in [*NAMES, "run_v1.2", "dose0.25mAs"]:
        check_writable(series, tmp_path / name)
    gapped = series.select([0, 1, 3])
    check_writable(gapped, tmp_path / "folder")
    with pytest.raises(InputError, match="unevenly spaced"):
        check_writable(gapped, tmp_path / "a.nii.gz")
    tilted = tuple(replace(plane, column_direction=(0, 0.96, 0.28)) for plane in series.planes)
    with pytest.raises(InputError, match="gantry tilt"):
        check_writable(replace(series, planes=tilted), tmp_path / "a.nii")


def test_files_are_read_and_prepared_without_torch():
    modules = "ctrecon.io.images.series_files, ctrecon.workflows.prepare"
    code = f"import sys, {modules}; sys.exit('torch' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
