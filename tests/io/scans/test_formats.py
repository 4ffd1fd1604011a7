import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import SimpleITK as sitk
import tifffile

from ctrecon import InputError
from ctrecon.io.scans.formats import holds_measurements, read_measurements

RAYS = np.random.default_rng(0).integers(0, 60000, (2, 6, 5)).astype(np.uint16)


def write_hdf5(path, array, **options):
    with h5py.File(path, "w", **options) as file:
        file["rays"] = array


def write_itk(path, array):
    sitk.WriteImage(sitk.GetImageFromArray(array.swapaxes(0, 1)), path)


WRITERS = {
    "a.npy": np.save,
    "a.tif": tifffile.imwrite,
    "a.h5": write_hdf5,
    "a.mat": lambda path, array: scipy.io.savemat(path, {"rays": array}),
    "v73.mat": lambda path, array: write_hdf5(path, array.T, userblock_size=512),
    "a.mha": write_itk,
}


@pytest.mark.parametrize("name", WRITERS)
def test_each_format_is_told_and_read(tmp_path, name):
    WRITERS[name](path := tmp_path / name, RAYS)
    assert holds_measurements(path, is_cone=True)
    assert holds_measurements(path) == (name != "a.mha")
    np.testing.assert_array_equal(read_measurements(path).stack, RAYS)
    with pytest.raises(InputError, match="leave out --patient-axes"):
        read_measurements(path, patient_axes="RAI")


def test_images_in_hu_and_our_own_files_are_no_measurements(tmp_path):
    images = np.full(RAYS.shape, -1000.0)
    np.save(tmp_path / "a.npy", images)
    write_itk(tmp_path / "a.mha", images)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.attrs["format"] = "ctrecon-scan"
    for source in (images, *tmp_path.iterdir(), tmp_path, tmp_path / "none.npy"):
        assert not holds_measurements(source, is_cone=True)


def test_a_sparse_system_matrix_beside_the_sinogram_is_passed_over(tmp_path):
    matrix = scipy.sparse.eye(40000, format="csc")
    scipy.io.savemat(tmp_path / "a.mat", {"A": matrix, "m": RAYS[0], "more": {"B": matrix}})
    np.testing.assert_array_equal(read_measurements(tmp_path / "a.mat").stack, RAYS[:1])
