"""`ctrecon demo`."""

from pathlib import Path

from ctrecon.evaluation.metrics import Scores, score
from ctrecon.evaluation.pictures import comparison
from ctrecon.io.files.atomic import replacing
from ctrecon.io.files.outputs import claim
from ctrecon.io.images.examples import head_slice
from ctrecon.measurement.intake.options import PathLike
from ctrecon.support.notes import notes
from ctrecon.support.progress import Progress
from ctrecon.workflows.reconstruct import reconstruct
from ctrecon.workflows.simulate import simulate

VIEWS, SIZE = 30, 256


def demo(
    *, out: PathLike = "demo", overwrite: bool = False, progress: Progress | None = None
) -> dict[str, Scores]:
    """Recover a real head slice from 30 views, into `out`/series and `out`/comparison.png."""
    picture, source = Path(out, "comparison.png"), head_slice()
    with claim(picture, overwrite=overwrite):
        scan = simulate(source, views=VIEWS, size=SIZE, ideal=True)
        notes.info("A real head slice, from %d views with no noise, at %d pixels", VIEWS, SIZE)
        notes.info("The prior was trained on chests and abdomens: it has seen no head")
        results = {
            "FBP": reconstruct(scan, method="fbp"),
            "MCG": reconstruct(
                scan, out=Path(out, "series"), overwrite=overwrite, progress=progress
            ),
        }
        reference = source.reference(scan.grid).images[0]
        images = {name: result.series.images[0] for name, result in results.items() if result}
        scores = {name: score(image, reference) for name, image in images.items()}
        titled = {
            f"{name}, {VIEWS} views\n{scores[name].psnr_db:.1f} dB": images[name] for name in images
        }
        with replacing(picture) as draft:
            comparison(reference, titled).savefig(draft, dpi=110)
    return scores
