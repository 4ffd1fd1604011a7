"""Where a reconstruction goes: the images and, beside them, their deviation."""

from dataclasses import dataclass, replace
from pathlib import Path

from ctrecon.errors import InputError
from ctrecon.io.files.atomic import remove
from ctrecon.io.files.outputs import check_output, is_occupied
from ctrecon.io.images.dicom import with_study
from ctrecon.io.images.series_files import (
    check_writable,
    is_bare,
    is_series_folder,
    split_suffix,
    write_series,
)
from ctrecon.series import Series

DEVIATION_MARK = "_std"


def is_deviation_map(path: Path) -> bool:
    """Judged by its name and its neighbour, since `.npy` files say nothing of themselves."""
    stem, suffix = split_suffix(path)
    images = path.parent / f"{stem.removesuffix(DEVIATION_MARK)}{suffix}"
    return stem.endswith(DEVIATION_MARK) and images.exists()


@dataclass(frozen=True)
class Destination:
    out: Path

    @staticmethod
    def at(out: Path) -> "Destination":
        """Write through a link, rather than replace it."""
        if out.resolve() == Path.cwd():
            raise InputError("--out cannot be the working folder; name a folder inside it")
        return Destination(out.resolve() if out.is_symlink() or out.name == ".." else out)

    @property
    def deviation(self) -> Path:
        stem, suffix = split_suffix(self.out)
        return self.out.with_name(f"{stem}{DEVIATION_MARK}{suffix}")

    def check(self, placement: Series, inputs: list[Path], *, overwrite: bool) -> None:
        check_writable(placement, self.out)
        if not (placement.has_slice_spacing or is_bare(self.out)):
            raise InputError(
                f"{self.out} would place the slices, and the input does not say how far apart they "
                "are; give --slice-spacing in mm, or write a .npy file"
            )
        # An older deviation map counts too: it would be taken for that of the new images.
        for path in (self.out, self.deviation):
            check_output(path, overwrite=overwrite, inputs=inputs)
            if path.is_dir() and is_occupied(path) and not is_series_folder(path):
                raise InputError(
                    f"{path} holds files that ctrecon did not write, so it is never replaced; "
                    "choose another --out"
                )

    def write(self, images: Series, deviation: Series | None = None) -> None:
        """The images come last, so that finding them means that all is there."""
        if not split_suffix(self.out)[1]:  # DICOM needs a study, which both must share
            images = with_study(images)
        if deviation is None:
            remove(self.deviation)
        else:
            write_series(replace(deviation, header=images.header), self.deviation)
        write_series(images, self.out)
