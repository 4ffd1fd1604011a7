"""Papers' own figures, for reports that follow their settings."""

from ctrecon.evaluation.benchmarking.suite import Row
from ctrecon.evaluation.reports.tables import TextTable

VIEWS = (18, 30)
# By a row's label and method. What the paper calls MCG is our mcg-pc, and not our mcg.
FIGURES = {
    ("FISTA-TV", "fista-tv"): ("21.57 / 0.791", "23.92 / 0.861"),
    ("cGAN", "cgan"): ("24.38 / 0.823", "27.45 / 0.927"),
    ("SIN-4c-PRN", "sin-4c-prn"): ("26.96 / 0.850", "30.23 / 0.917"),
    ("Score-CT", "score-ct"): ("29.85 / 0.897", "31.97 / 0.913"),
    ("MCG-PC", "mcg-pc"): ("33.57 / 0.956", "36.09 / 0.971"),
}
SOURCE = (
    "Published figures are from Chung, Sim, Ryu and Ye, NeurIPS 2022, who call MCG-PC just MCG. "
    "They were not measured here: they are of other data (AAPM), on an intensity scale that the "
    "paper does not give, so only their order compares with ours."
)
PUBLISHED = TextTable(
    "As published, on other data and another scale",
    [
        {"Method": label}
        | {f"{views} views, PSNR / SSIM": text for views, text in zip(VIEWS, texts, strict=True)}
        for (label, _), texts in FIGURES.items()
    ],
    SOURCE,
)


def published_figures(row: Row, views: int) -> str:
    texts = FIGURES.get((row.label, str(row.method)))
    return texts[VIEWS.index(views)] if texts else ""


RECENT = TextTable(
    "Published, on other data: PSNR in dB against the FBP of 720 views",
    [
        {"Method": method, "18 views": few, "36 views": more}
        for method, few, more in (
            ("FreeSeed", "34.31", "37.92"),
            ("GloReDi", "34.75", "37.54"),
            ("CvG-Diff, 10 passes", "38.34", "41.78"),
            ("RBG-Diff", "40.78", "44.59"),
        )
    ],
    "As reported with CvG-Diff and RBG-Diff, on patient L506 of the AAPM set. They compare with "
    "the figures above only if those are of that patient.",
)
