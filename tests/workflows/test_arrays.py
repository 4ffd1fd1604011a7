"""The public functions as a notebook uses them."""

import inspect
import re
from dataclasses import replace

import numpy as np
import pytest
import torch

import ctrecon
from ctrecon import InputError
from ctrecon.series import Stack
from ctrecon.solvers.table import METHODS
from ctrecon.support.digest import digest
from tests.phantoms import body_hu

HU = body_hu(4).astype(np.float32)
SCAN = ctrecon.simulate(HU, views=20, pixel_size_mm=1.5)
RESULT = ctrecon.reconstruct(SCAN, method="fbp")
RADON = ctrecon.radon(SCAN.grid, SCAN.geometry)
FUNCTIONS = [name for name in ctrecon.__all__ if inspect.isfunction(getattr(ctrecon, name))]
MASK = np.array([True, False, False, True])


@pytest.mark.parametrize(
    "index",
    np.s_[
        *(-1, np.int64(2), slice(0, 1), slice(None, None, -2), slice(9, None), [3, 0, 3], MASK, []),
        *((1, 5), (1, 5, 6), (slice(1, 3), 4), ([2, 0], [7, 1]), (..., 3), ..., None, HU > 0),
        *((slice(None), [1, 2], [3, 4]), (0, slice(None), [1, 2]), torch.tensor([1, 0]), ()),
    ],
    ids=str,
)
def test_a_stack_indexes_as_its_array_does(index):
    found = Stack.of(HU)[index]
    assert np.shape(found) == HU[index].shape and np.array_equal(found, HU[index])


def test_a_stack_loads_only_what_is_named():
    loaded = []
    stack = Stack(HU.shape, lambda index: loaded.append(index) or HU[index])
    assert stack[2:4, 0].shape == (2, HU.shape[2]) and stack[[0, 0]].ndim == stack.ndim
    assert loaded == [2, 3, 0]
    with pytest.raises(IndexError):
        stack[[4]]


@pytest.mark.parametrize(
    "form", [torch.tensor, Stack.of, lambda hu: hu.astype(">f8"), lambda hu: hu[::-1][::-1]]
)
def test_any_form_of_images_gives_what_their_file_gives(form, tmp_path):
    np.save(tmp_path / "hu.npy", HU)
    options = {"views": 20, "pixel_size_mm": 1.5, "method": "fbp"}
    found, wanted = (
        ctrecon.reconstruct(each, **options) for each in (form(HU), tmp_path / "hu.npy")
    )
    assert np.array_equal(found, wanted) and np.array_equal(found, RESULT)
    assert ctrecon.evaluate(found, form(HU)) == ctrecon.evaluate(wanted.series, tmp_path / "hu.npy")


def test_an_array_of_line_integrals_is_a_sinogram():
    options = {"size": HU.shape[1], "pixel_size_mm": 1.5, "detector_spacing_mm": 1.5}
    found = ctrecon.reconstruct(
        SCAN.sinograms[:], method="fbp", channel_correction=False, **options
    )
    assert np.asarray(found) == pytest.approx(np.asarray(RESULT), abs=0.1)


def test_a_series_is_read_scanned_and_scored(body):
    series = ctrecon.read_series(str(body))
    hu = series.images[1:3]
    scan = ctrecon.simulate(hu, views=60, size=24, pixel_size_mm=series.grid.pixel_size_mm)
    hu += 500  # the scan has its own copy
    result = ctrecon.reconstruct(scan, method="art")
    assert ctrecon.evaluate(result, hu - 500).mean.psnr_db > 35
    assert ctrecon.simulate(result, views=4).grid == result.series.grid


def test_the_operator_and_the_solver_answer_numpy_with_numpy():
    x = (HU + 1000) / 2000
    y = RADON(x)
    for function, given in (RADON, x), (RADON.T, y), (RADON.fbp, y), (RADON.fbp, y[0]):
        found = function(given)
        assert isinstance(found, np.ndarray)
        assert np.array_equal(found, function(torch.tensor(given)))
    options = {"variance": np.ones(y.shape[-1]), "settings": {"steps": 2}}
    found = ctrecon.solve(y, RADON, **options)
    assert isinstance(found, np.ndarray)
    assert np.array_equal(found, ctrecon.solve(torch.tensor(y), RADON, **options))


@pytest.mark.parametrize(
    "method", [m for m in METHODS if "steps" in METHODS[m].settings.model_fields]
)
def test_a_callback_sees_each_step_and_cannot_spoil_it(method):
    seen, y = [], RADON((HU[:1] + 1000) / 2000)

    def spoil(step, x):
        seen.append((step, x.shape, x.sum()))
        x *= np.nan

    options = {"method": method, "settings": {"steps": 3}}
    found = ctrecon.solve(y, RADON, callback=spoil, **options)
    assert np.array_equal(found, ctrecon.solve(y, RADON, **options))
    assert [each[:2] for each in seen] == [(step, found.shape) for step in range(3)]
    assert len({total for *_, total in seen}) == 3


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: ctrecon.simulate(HU.tolist(), views=4), "array or tensor.*is a list"),
        (lambda: ctrecon.simulate(HU, views=4), "give pixel_size_mm"),
        (lambda: ctrecon.simulate(HU[None], views=4, pixel_size_mm=1), "one volume of slices"),
        (lambda: ctrecon.simulate(HU > 0, views=4, pixel_size_mm=1), "real numbers"),
        (lambda: ctrecon.simulate(np.ma.masked_less(HU, 0), views=4), "fill it first"),
        (
            lambda: ctrecon.evaluate(HU, HU, slices=1),
            "slices.* = 1: input should be a valid string",
        ),
        (lambda: ctrecon.reconstruct(SCAN, samples="two"), "samples = 'two'.*valid integer"),
        (
            lambda: ctrecon.reconstruct(SCAN, progress=True, method="fbp"),
            "progress = True.*callable",
        ),
        (lambda: ctrecon.evaluate(HU / 2000 + 0.5, HU), r"give 2000 \* x - 1000"),
        (lambda: ctrecon.solve(RADON(HU) * np.nan, RADON), "has NaN"),
        (lambda: ctrecon.reconstruct(None), "is a NoneType"),
        (lambda: ctrecon.reconstruct(SCAN, veiws=3), "did you mean 'views'"),
        (lambda: ctrecon.evaluate(SCAN, HU), "reconstruct it first"),
        (lambda: ctrecon.evaluate(HU * np.nan, HU), "of the array has NaN"),
        (lambda: ctrecon.read_series(RESULT, pixel_size_mm=1), "images that have a geometry"),
        (lambda: ctrecon.radon(SCAN, SCAN.geometry), "takes an ImageGrid"),
        (lambda: RADON("x"), "not a str"),
        (lambda: RADON.fbp(RADON(HU), "han"), "did you mean 'hann'"),
        (lambda: ctrecon.solve(RADON(HU), np.eye(3)), "must be an Operator"),
        (lambda: ctrecon.solve(RADON(HU), RADON, prior="bundled"), "come from load_prior"),
        (lambda: ctrecon.solve(RADON(HU), RADON, variance=np.ones(3)), "does not fit"),
    ],
)
def test_a_wrong_type_says_what_is_wanted(call, words):
    with pytest.raises(InputError, match=words):
        call()


def test_made_up_places_do_not_pair_slices_in_silence(caplog):
    part = ctrecon.reconstruct(HU[2:4], views=20, pixel_size_mm=1.5, method="fbp")
    assert ctrecon.evaluate(part, RESULT, slices="2:4").mean.rmse_hu < 0.1 and not caplog.text
    with pytest.raises(InputError, match="any 2 of the reference's 4"):
        ctrecon.evaluate(part, RESULT)


def test_reprs_are_short_and_a_result_is_a_picture():
    values = SCAN, SCAN.geometry, SCAN.sinograms, RESULT, RESULT.series, RADON, ctrecon.load_prior()
    assert max(len(repr(each)) for each in (*values, ctrecon.evaluate(RESULT, HU))) < 140
    assert RESULT._repr_png_().startswith(b"\x89PNG")


def test_what_a_short_repr_hides_still_tells_work_apart():
    turned = replace(SCAN.geometry, angles_rad=tuple(np.add(SCAN.geometry.angles_rad, 1e-3)))
    assert digest([(SCAN, 1)]) != digest([(replace(SCAN, geometry=turned), 1)])


@pytest.mark.parametrize("name", FUNCTIONS)
def test_help_shows_every_keyword_with_its_type_and_meaning(name):
    function = getattr(ctrecon, name)
    described = re.findall(r"^(\w+): \S", inspect.getdoc(function), re.MULTILINE)
    parameters = inspect.signature(function).parameters
    assert sorted(described) == sorted(parameters)
    assert all(p.annotation is not p.empty and p.kind != p.VAR_KEYWORD for p in parameters.values())
