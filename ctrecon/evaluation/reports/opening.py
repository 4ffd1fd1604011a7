"""What a report opens with: who won and by how much, and the protocol for a paper to quote."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

from ctrecon.evaluation.benchmarking.study import Study
from ctrecon.evaluation.benchmarking.suite import Row
from ctrecon.evaluation.reports.report import Section
from ctrecon.evaluation.reports.sections import PSNR, SSIM
from ctrecon.evaluation.reports.summary import (
    FEWEST_FOR_INTERVAL,
    RESAMPLES,
    Column,
    Comparison,
    comparisons,
)
from ctrecon.evaluation.reports.tables import TextTable
from ctrecon.evaluation.reports.words import capitalized, counted, listed, named
from ctrecon.version import VERSION

# Any other is named as --method names it.
METHOD_WORDS = {
    "fbp": "filtered back-projection",
    "art": "simultaneous iterative reconstruction",
    "fista-tv": "total variation, minimised by FISTA",
    "cgan": "a conditional GAN that completes the sinogram",
    "sin-4c-prn": "networks that complete the sinogram and refine the image",
    "score-ct": "a diffusion sampler with projection onto the data",
    "mcg-pc": "the predictor-corrector diffusion sampler with the manifold constrained gradient",
    "dds": "decomposed diffusion sampling",
    "mcg": "an unrolled form of the manifold constrained gradient, with a learned denoiser",
    "gaussian": "a Gaussian blur of the filtered back-projection",
    "tv": "total variation denoising of the filtered back-projection",
    "nlm": "non-local means of the filtered back-projection",
    "unet": "a U-Net that denoises the filtered back-projection",
}


@dataclass(frozen=True)
class Opening:
    """A study in words.

    data: The cases, such as "4 slices of 2 patients".
    unit, group: What one case is, and what the intervals resample.
    made: What leads up to the scans' aspects, such as "Scans were simulated with".
    scans: For each scan, a phrase for each of its aspects.
    caveat: What a reader of the summary must know of the scans.
    scoring: How the scores were taken, for the methods paragraph.
    """

    study: Study
    data: str
    unit: str
    group: str
    made: str
    scans: Mapping[str, Mapping[str, str]]
    scoring: str
    caveat: str = ""
    score: Column = PSNR

    def summary(self, table: TextTable | None = None) -> Section:
        """`table` takes the place of the plain one."""
        names = listed(map(named, self._rows))
        methods = f"{counted(len(self._rows), 'method')} ran on {self.data}: {names}."
        paragraphs = [
            " ".join(filter(None, [methods, self._shared_words, self.caveat])),
            *(self._finding(scan, comparison) for scan, comparison in self._compared.items()),
        ]
        tables = [table or self._scores()] if self._compared else []
        return Section("Summary", paragraphs=paragraphs, tables=tables)

    def protocol(self) -> Section:
        lines = [
            {"Aspect": aspect}
            | {
                f"Scan: {name}": capitalized(own.get(aspect, ""))
                for name, own in self.scans.items()
            }
            for aspect in dict.fromkeys(aspect for own in self.scans.values() for aspect in own)
        ]
        return Section(
            "Protocol",
            "The next paragraph is written for a paper's methods. The record at the end has every "
            "method's settings.",
            [TextTable("The scans", lines)],
            paragraphs=[self._methods_paragraph()],
        )

    @property
    def intervals(self) -> str:
        if self._has_intervals:
            return f"Brackets hold 95 % intervals from resampling {self.group}s."
        return f"No intervals are given, as they need at least {FEWEST_FOR_INTERVAL} {self.group}s."

    @cached_property
    def _has_intervals(self) -> bool:
        return len({record.patient for record in self.study.records}) >= FEWEST_FOR_INTERVAL

    @cached_property
    def _rows(self) -> dict[str, Row]:
        return {job.row.label: job.row for job in self.study.jobs}

    @cached_property
    def _compared(self) -> dict[str, Comparison]:
        """For each scan, the cases that the most methods ran on."""
        found = {
            scan: comparisons([r for r in self.study.records if r.scan == scan], self.unit)
            for scan in self.scans
        }
        return {s: max(all, key=lambda each: len(each.methods)) for s, all in found.items() if all}

    @cached_property
    def _shared(self) -> dict[str, str]:
        first, *others = self.scans.values()
        return {k: v for k, v in first.items() if all(own.get(k) == v for own in others)}

    @property
    def _shared_words(self) -> str:
        return f"{self.made} {listed(self._shared.values() or ['the settings below'])}."

    def _own_phrases(self, scan: str) -> list[str]:
        return [phrase for aspect, phrase in self.scans[scan].items() if aspect not in self._shared]

    def _finding(self, scan: str, comparison: Comparison) -> str:
        name, _, unit = self.score.heading.partition(", ")

        def figure(value: float, with_unit: bool = True) -> str:
            return f"{value:z.{self.score.decimals}f} {unit * with_unit}".strip()

        best, *others = comparison.ranked(self.score)
        count, mean = len(comparison.methods[best]), figure(comparison.mean(best, self.score))
        head = scan + f", on {counted(count, self.unit)}" * (count < len(self.study.patients))
        sentences = [f"{head}: {named(best)} had a mean {name} of {mean}."]
        if others:
            gap, bounds = comparison.difference(best, others[0], self.score), ""
            if gap.interval:
                low, high = (figure(bound, with_unit=False) for bound in gap.interval)
                doubt = ", so chance could explain it" * (gap.interval[0] <= 0)
                bounds = f" (95 % interval {low} to {high}{doubt})"
            sentences = [
                f"{head}: {named(best)} had the highest mean {name}, {mean}.",
                f"It led the next, {named(others[0])}, by {figure(gap.mean)}{bounds}.",
            ]
        by_ssim = [label for label in comparison.ranked(SSIM)[:1] if label != best]
        sentences += [f"{named(label)} had the highest SSIM." for label in by_ssim]
        if unsaid := [phrase for phrase in self._own_phrases(scan) if phrase not in scan]:
            sentences.append(f"This was with {listed(unsaid)}.")
        return " ".join(sentences)

    def _scores(self) -> TextTable:
        lines = [{"Method": label} for label in self._rows]
        for comparison in self._compared.values():
            for line in lines:
                label = line["Method"]
                found = label in comparison.methods and comparison.estimate(label, self.score)
                line[comparison.title] = found.text(self.score.decimals) if found else ""
        return TextTable(
            f"Mean {self.score.heading}",
            lines,
            f"Higher is nearer to the original. {self.intervals}",
        )

    def _methods_paragraph(self) -> str:
        sentences = [f"We evaluated {counted(len(self._rows), 'method')} on {self.data}."]
        sentences.append(self._shared_words)
        if len(self.scans) > 1:
            own = (listed(self._own_phrases(scan) or ["nothing more"]) for scan in self.scans)
            sentences += [f"Condition {count} had {words}." for count, words in enumerate(own, 1)]
        verb = "methods were" if len(self._rows) > 1 else "method was"
        sentences += [f"The {verb} {listed(map(self._method, self._rows.values()))}.", self.scoring]
        if self._has_intervals:
            sentences.append(
                f"95 % intervals are percentiles of {RESAMPLES} bootstrap resamples of the "
                f"{self.group}s, and differences between methods are paired by {self.unit}."
            )
        sentences.append(f"The software was ctrecon {VERSION}, with seed {self.study.seed}.")
        return " ".join(sentences)

    def _method(self, row: Row) -> str:
        parts: Sequence[str] = [
            METHOD_WORDS.get(row.method, row.method) if row.method else "",
            f"the mean of {runs} runs" if (runs := _runs(row)) > 1 else "",
            f"on {counted(count, self.unit)} a {self.group}"
            if (count := row.slices_per_patient)
            else "",
        ]
        details = ", ".join(filter(None, parts))
        return named(row.label) + f" ({details})" * bool(details)


def _runs(row: Row) -> int:
    return max(row.samples, row.solver.runs) if row.method else 1
