"""Model-based reconstruction of a flat fan by svmbir and by mbirtorch, in our conventions."""

from pathlib import Path

import numpy as np
import torch


def svmbir_hu(scan, sharpness: float, folder: Path) -> np.ndarray:
    """Its first call takes many minutes to build a system matrix, which the folder keeps."""
    import svmbir

    geometry, grid = scan.geometry, scan.grid
    found = svmbir.recon(
        np.asarray(scan.sinograms).swapaxes(0, 1),
        -np.array(geometry.angles_rad),
        geometry="fan-flat",
        dist_source_detector=geometry.fan.source_to_detector_mm,
        magnification=geometry.fan.magnification,
        weight_type="transmission",
        num_rows=grid.rows,
        num_cols=grid.columns,
        roi_radius=grid.diagonal_mm / 2,
        delta_channel=geometry.detector_spacing_mm,
        delta_pixel=grid.pixel_size_mm,
        sharpness=sharpness,
        num_threads=torch.get_num_threads(),
        svmbir_lib_path=str(folder),
        verbose=0,
    )
    return _hu(np.rot90(found, -1, (1, 2)), scan)


def mbirtorch_hu(scan, sharpness: float, folder: Path) -> np.ndarray:
    """It has no fan, so the source is the middle of a cone whose rows are too close to diverge."""
    import mbirtorch

    geometry, grid, rays = scan.geometry, scan.grid, np.asarray(scan.sinograms).swapaxes(0, 1)
    distances = geometry.fan.source_to_detector_mm, geometry.fan.source_distance_mm
    model = mbirtorch.ConeBeamModel(rays.shape, np.array(geometry.angles_rad), *distances)
    model.set_params(
        delta_det_channel=geometry.detector_spacing_mm,
        delta_det_row=grid.pixel_size_mm * geometry.fan.magnification,
        verbose=0,
    )
    model.set_params(
        delta_voxel=grid.pixel_size_mm,
        recon_shape=(*grid.shape, len(scan)),
        use_ror_mask=False,
        sharpness=sharpness,
    )
    weights = mbirtorch.gen_weights(rays, "transmission")
    found = model.recon(rays, weights, logfile_path=f"{folder}/log", print_logs=False)[0]
    return _hu(np.moveaxis(np.asarray(found), -1, 0), scan)


def _hu(attenuation: np.ndarray, scan) -> np.ndarray:
    return 1000 * (attenuation / scan.water_attenuation_per_mm - 1)
