"""The sections that every report has."""

from collections.abc import Iterator, Sequence

from matplotlib.figure import Figure

from ctrecon.evaluation.pictures import quality_against_time
from ctrecon.evaluation.reports.report import Section
from ctrecon.evaluation.reports.summary import Column, Comparison, Record, comparisons

PSNR = Column("psnr_db", "PSNR, dB", 2)
SSIM = Column("ssim", "SSIM", 3)
PSNR_GAP = Column("psnr_db", "PSNR minus last row's", 2, paired=True)
SSIM_GAP = Column("ssim", "SSIM minus last row's", 3, paired=True)


def quality_section(
    text: str, records: Sequence[Record], columns: Sequence[Column], unit: str
) -> Section:
    compared = comparisons(records, unit)
    return Section(
        "Quality and cost",
        f"{text} Differences are paired, {unit} by {unit}. Seconds are the median for one {unit}, "
        "without set-up. Network passes are forward + backward.",
        [comparison.table(columns, costs=True) for comparison in compared],
        _plots(compared),
        sheets={
            "slices": [record.line() for record in records],
            "summary": [line for comparison in compared for line in comparison.sheet(columns)],
        },
    )


def _plots(compared: Sequence[Comparison]) -> Iterator[tuple[str, Figure]]:
    """For each scan, that of its smallest set of images, which has the most methods."""
    by_scan = {next(iter(each.methods.values()))[0].scan: each for each in compared}
    for comparison in by_scan.values():
        points = {
            label: (seconds, psnr)
            for label in comparison.methods
            if (seconds := comparison.median(label, "seconds"))
            and (psnr := comparison.estimate(label, PSNR))
        }
        if points:
            yield f"Quality against time: {comparison.title}", quality_against_time(points)
