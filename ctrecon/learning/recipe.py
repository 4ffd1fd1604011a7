"""A training recipe: every value that decides a run. Progress is counted in images."""

from typing import Annotated, Any, Literal, Self

from pydantic import (
    Field,
    NonNegativeFloat,
    NonNegativeInt,
    PositiveFloat,
    PositiveInt,
    model_validator,
)

from ctrecon.support.tables import Share, Table

PresetName = Literal["fast", "default", "best"]
DEFAULT_STEPS: dict[PresetName, int] = {"fast": 6, "default": 12, "best": 24}
Photons = Annotated[float, Field(ge=1, le=1e15)]
Beta = Annotated[float, Field(ge=0, lt=1)]


class Data(Table):
    hu_range: tuple[float, float] = (-1000.0, 1000.0)
    patch: PositiveInt | None = None
    pixel_size_mm: tuple[PositiveFloat, PositiveFloat] | None = None
    native_share: Share = 0.0
    body_share: Share = 0.85
    patient_balance: Share = 0.0
    mirror: bool = False
    upright: bool = True
    lesions_per_dm2: Annotated[float, Field(ge=0, le=100)] = 0.0
    gain_deviation: Annotated[float, Field(ge=0, le=1)] = 0.0

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.hu_range[0] >= self.hu_range[1]:
            raise ValueError("hu_range must rise")
        if not (self.upright or self.mirror):
            raise ValueError("upright = false needs mirror = true")
        if self.pixel_size_mm and not self.patch:
            raise ValueError("pixel_size_mm needs patch")
        if self.pixel_size_mm and self.pixel_size_mm[0] > self.pixel_size_mm[1]:
            raise ValueError("pixel_size_mm must give the smaller size first")
        return self


class Noise(Table):
    distribution: Literal["log-normal", "log-uniform"] = "log-normal"
    sigma_min: PositiveFloat = 0.003
    sigma_max: PositiveFloat = 8.0
    median: PositiveFloat = 0.15
    log_deviation: PositiveFloat = 1.3
    weighting: Literal["edm", "score"] = "edm"

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.sigma_min >= self.sigma_max:
            raise ValueError("sigma_min must be below sigma_max")
        return self


class Optimizer(Table):
    learning_rate: PositiveFloat = 2e-4
    betas: tuple[Beta, Beta] = (0.9, 0.999)
    muon_learning_rate: NonNegativeFloat = 0.0
    muon_weight_decay: NonNegativeFloat = 0.0
    links_factor: PositiveFloat = 1.0
    warmup_images: NonNegativeInt = 0
    decay_share: Share = 0.0
    clip_norm: PositiveFloat = 1.0
    ema_decay: Share = 0.999


class Adversarial(Table):
    """The supervised baselines' discriminators, and the weight of each generator loss."""

    discriminator_width: Annotated[int, Field(ge=1, le=512)] = 64
    adversarial: NonNegativeFloat = 1.0
    content: NonNegativeFloat = 50.0
    filtered: NonNegativeFloat = 0.0
    perceptual: NonNegativeFloat = 0.0
    first_stage_images: NonNegativeInt = 0


class Solving(Table):
    """Training through `mcg`: the schedules to learn, and the scans that samples draw."""

    steps: dict[PresetName, PositiveInt] = Field(default_factory=DEFAULT_STEPS.copy, min_length=1)
    learning_rate: NonNegativeFloat = 4e-3
    earlier_weight: NonNegativeFloat = 0.05
    soft_tissue_weight: NonNegativeFloat = 0.0
    denoising_weight: NonNegativeFloat = 1.0
    size: Annotated[int, Field(ge=8, le=2048)] = 256
    whole_share: Share = 1.0
    views: tuple[PositiveInt, PositiveInt] = (8, 180)
    usual_views: PositiveInt = 24
    any_views_share: Share = 0.35
    fan_share: Share = 0.35
    short_arc_share: Share = 0.1
    ideal_share: Share = 0.35
    photons: tuple[Photons, Photons] = (1e4, 1e7)
    phantom_share: Share = 0.0
    metal_share: Share = 0.0
    depth: Annotated[int, Field(ge=1, le=8)] = 1
    slab_share: Share = 1.0
    whole_slab_share: Share = 1.0
    interleave_share: Share = 0.6
    slabs: Annotated[int, Field(ge=1, le=256)] = 1
    links_only: bool = False

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.views[0] > self.views[1] or self.photons[0] > self.photons[1]:
            raise ValueError("solver.views and solver.photons must give the smaller number first")
        if self.links_only and not (self.depth > 1 and self.slab_share == 1):
            raise ValueError("solver.links_only needs a depth above 1, and a slab_share of 1")
        return self


class LowDose(Table):
    """Training for `denoise`: the ranges from which each sample draws its scanner."""

    noise_hu: tuple[PositiveFloat, PositiveFloat] = (5.0, 110.0)
    kernel_width: tuple[PositiveFloat, PositiveFloat] = (0.18, 0.7)
    slice_correlation: Share = 0.75
    neighbours_mm: PositiveFloat = 6.0


class Machine(Table):
    """How the work is done. These may change when a run resumes."""

    micro_batch: PositiveInt | None = None
    precision: Literal["auto", "bf16", "float32"] = "auto"
    recompute: bool = False
    compile: bool = False
    workers: NonNegativeInt = 0
    checkpoint_minutes: NonNegativeFloat = 10.0
    log_steps: PositiveInt = 100


class Validation(Table):
    every_images: NonNegativeInt = 0
    slices: PositiveInt = 4
    views: PositiveInt = 18
    size: PositiveInt = 256
    steps: PositiveInt = 25


class Recipe(Table):
    images: PositiveInt
    batch: PositiveInt
    seed: NonNegativeInt = 0
    needs_init: bool = False
    network: dict[str, Any] = Field(default_factory=lambda: {"kind": "unet"})
    data: Data = Data()
    noise: Noise = Noise()
    gan: Adversarial | None = None
    solver: Solving | None = None
    low_dose: LowDose | None = None
    optimizer: Optimizer = Optimizer()
    machine: Machine = Machine()
    validation: Validation = Validation()

    @property
    def last_stage_start(self) -> int:
        return self.gan.first_stage_images if self.gan else 0

    def stage_at(self, images: int) -> range:
        """The images of the stage that is under way. Only SIN-4c-PRN has two."""
        start = self.last_stage_start
        return range(start) if images < start else range(start, self.images)

    def fixed_values(self) -> dict[str, Any]:
        """The values that a resumed run must share with its checkpoint, by dotted key."""
        values = self.model_dump(mode="json", exclude={"images", "machine", "validation"})
        flat = {key: value for key, value in values.items() if not isinstance(value, dict)}
        for name in values.keys() - flat.keys():
            flat |= {f"{name}.{key}": value for key, value in values[name].items()}
        return flat
