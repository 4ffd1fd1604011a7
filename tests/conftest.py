from importlib.util import find_spec
from pathlib import Path

import pytest

SHARED_DATA = Path(__file__).parents[2] / "shared" / "data"


def pytest_runtest_setup(item):
    if item.get_closest_marker("astra") and not find_spec("astra"):
        pytest.skip("needs the ASTRA Toolbox")
    if item.get_closest_marker("cuda"):
        import torch

        if not torch.cuda.is_available():
            pytest.skip("needs a CUDA GPU")


@pytest.fixture(scope="session", autouse=True)
def key_file(tmp_path_factory):
    """A de-identification key, named in the environment so that child processes use it too."""
    path = tmp_path_factory.mktemp("key") / "key"
    path.write_text(bytes(range(32)).hex())
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("CTRECON_KEY_FILE", str(path))
        yield path


@pytest.fixture(scope="session")
def shared_data():
    if not SHARED_DATA.is_dir():
        pytest.skip("needs the real CT data in ../shared/data")
    return SHARED_DATA


@pytest.fixture
def gpu(monkeypatch):
    """A pretended `cuda` device, with its `free_bytes` and a count of `uploads`."""
    import torch._dynamo  # noqa: F401  (on import it would ask the pretended GPU for more)

    from ctrecon.solvers.supervised.views import dense_radon
    from ctrecon.support.devices import has_fast_bf16
    from tests.pretended_gpu import pretending

    has_fast_bf16.cache_clear()
    monkeypatch.setattr("ctrecon.operators.backends.has_astra", lambda: False)
    with pretending(monkeypatch) as pretended:
        yield pretended
    has_fast_bf16.cache_clear()
    dense_radon.cache_clear()


@pytest.fixture
def run(capsys):
    """Run the command line in this process, and return its exit code, stdout and stderr."""
    from ctrecon.cli import main

    def run(*words):
        with pytest.raises(SystemExit) as ended:
            main([str(word) for word in words])
        return ended.value.code, *capsys.readouterr()

    return run


@pytest.fixture
def body(tmp_path):
    """A DICOM series of eight 32 x 32 phantom slices with 1.5 mm pixels, 2 mm apart."""
    from tests.dicom_builders import write_base
    from tests.phantoms import body_hu

    write_base(tmp_path / "body", body_hu(8), PixelSpacing=[1.5, 1.5])
    return tmp_path / "body"
