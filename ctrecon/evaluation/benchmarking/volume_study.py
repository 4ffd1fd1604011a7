"""Running a suite on whole series, as cone-beam and helical scans need."""

from dataclasses import dataclass, replace

import numpy as np

from ctrecon.evaluation.benchmarking.cost import CountedDenoiser
from ctrecon.evaluation.benchmarking.ct_study import CtStudy
from ctrecon.evaluation.benchmarking.study import Batch, Job
from ctrecon.evaluation.soft_tissue import Disc
from ctrecon.series import EvenStack, Stack
from ctrecon.solvers.table import Solver
from ctrecon.support.resample import resize
from ctrecon.volumes.solving import TileSolver
from ctrecon.volumes.tiles import tiles_of


@dataclass(eq=False)
class VolumeStudy(CtStudy):
    """An image is a volume, and its scores are the means over its slices."""

    unit = "volume"

    def reference(self, name: str, case: int, disc: Disc | None = None) -> np.ndarray:
        scan = self.scan(name, case)
        source = self.cases[case].series.reference(scan.grid)
        return np.asarray(source.aligned_with(scan.placement()).images)

    def _solving(self, job: Job, solver: Solver, prior: CountedDenoiser) -> Batch:
        scan = self.scan(job.scan, job.case)
        scan = replace(scan, sinograms=Stack.of(self._measured(job.scan, job.case, None)))
        own = TileSolver(scan, solver, prior, self.device, job.row.samples, self.seed, self.backend)

        def solve() -> list[np.ndarray]:
            with prior.counting(solver.trained.generators if solver.trained else []):
                tiles = tiles_of(own.scan, couples=solver.method.couples_slices)
                solved = own.solve_each(map(own.posed, tiles))
                return [np.concatenate([each.images for _, each in solved])]

        return Batch([job], solve)

    def scores(self, job: Job, image: np.ndarray) -> dict[str, float]:
        reference, grid = self.reference(job.scan, job.case), self.scan(job.scan, job.case).grid
        slices = [self.slice_scores(*pair, grid) for pair in zip(image, reference, strict=True)]
        names = dict.fromkeys(name for each in slices for name in each)
        return {n: float(np.mean([each[n] for each in slices if n in each])) for n in names}

    def cuts(self, name: str, case: int, image: np.ndarray) -> dict[str, np.ndarray]:
        """Through the middle, to scale, and with the last slice on top."""
        scan = self.scan(name, case)
        step = abs(EvenStack.fit(scan.planes).step_mm) / scan.grid.pixel_size_mm
        slices, rows, columns = image.shape

        def upright(cut: np.ndarray) -> np.ndarray:
            return resize(cut[::-1], (max(1, round(slices * step)), cut.shape[1]))

        return {
            "axial": image[slices // 2],
            "coronal": upright(image[:, rows // 2]),
            "sagittal": upright(image[:, :, columns // 2]),
        }
