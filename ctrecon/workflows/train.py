"""`ctrecon train`."""

from contextlib import closing, nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch

from ctrecon.errors import InputError
from ctrecon.io.files.outputs import locked
from ctrecon.io.files.text import read_toml, with_overrides
from ctrecon.io.models.dataset import Split, split_names
from ctrecon.learning.cluster import join_cluster
from ctrecon.learning.data.batches import load_batches, micro_batches
from ctrecon.learning.learner import Learner
from ctrecon.learning.loop import fit
from ctrecon.learning.low_dose import LowDoseDenoising, check_low_dose
from ctrecon.learning.recipe import Adversarial, Recipe
from ctrecon.learning.run import BEST, CHECKPOINT, LAST, Run
from ctrecon.learning.tasks import Denoising, Supervised, ThroughSolver
from ctrecon.options.commands import TrainOptions
from ctrecon.options.declaring import PathLike, takes
from ctrecon.priors.layers import recompute_activations
from ctrecon.priors.networks import NETWORKS, complete_shape, place
from ctrecon.priors.prior import Card, Prior, read_network
from ctrecon.solvers.supervised.trained import BASELINES, baseline_shape
from ctrecon.support.devices import choose_device
from ctrecon.support.tables import suggestion


@dataclass(frozen=True)
class Training:
    """`weights` are the best by validation, or else the last. A signal leaves `finished` false."""

    finished: bool
    images: int
    weights: Path


@takes(TrainOptions)
def train(recipe: PathLike, options: TrainOptions) -> Training:
    """Fit a prior or a baseline.

    recipe: A TOML file; see `training/`.
    """
    data, out, init, init_range = options.data, options.out, options.init, options.init_range
    if init_range and not init:
        raise InputError("--init-range describes the weights of --init; give both or neither")
    values = with_overrides(read_toml(Path(recipe)), options.settings or {})
    start = read_network(str(init), init_range, "--init-range") if init else None
    plan = _plan(values, str(recipe), start[1] if start else None)
    if plan.needs_init and not start:
        raise InputError(f"{recipe} goes on from trained weights; give --init, such as bundled")
    split = Split(data, "train")
    if plan.network.get("channels", 1) != split.channels:
        kind = "CT" if split.channels == 1 else "photographs"
        raise InputError(f"{data} holds {kind}, so network.channels must be {split.channels}")
    if plan.data.gain_deviation and split.channels == 1:
        raise InputError("data.gain_deviation would change CT numbers; it is for photographs")
    if plan.data.lesions_per_dm2 and split.channels > 1:
        raise InputError("data.lesions_per_dm2 is for CT, and the data set holds photographs")
    if plan.solver and split.channels > 1:
        raise InputError("[solver] is for CT, and the data set holds photographs")
    if plan.low_dose:
        check_low_dose(plan, split, str(recipe))
    if plan.validation.every_images and "val" not in split_names(data):
        raise InputError(
            f"{data} has no 'val' split; add patients, or set validation.every_images=0"
        )
    held_out = Split(data, "val") if plan.validation.every_images else None
    kind_of_task = Supervised if plan.gan else ThroughSolver if plan.solver else Denoising
    kind_of_task = LowDoseDenoising if plan.low_dose else kind_of_task
    task = kind_of_task(plan, split, start[1] if start else None)
    samples = task.samples()
    origin = Prior(*start, torch.device("cpu")) if start else None
    network = task.network()
    if start:  # the layers for hints and links may be new, or no longer needed
        network.load_state_dict(start[0].state_dict(), strict=False)
    network = task.trainee(network)
    if plan.machine.recompute:
        recompute_activations(network)
    with (
        join_cluster(choose_device(options.device)) as cluster,
        locked(out / CHECKPOINT) if cluster.leads else nullcontext(),
    ):
        parts = micro_batches(plan, cluster)  # refused before a checkpoint fixes the batch
        learner = Learner(place(network, cluster.device), plan)
        with (
            Run(out, learner, cluster, task, held_out, origin, options.progress) as run,
            closing(load_batches(samples, learner, parts, cluster.device)) as batches,
        ):
            finished = fit(learner, task, batches, cluster, run)
    if finished and not learner.has_learnt:
        raise InputError("the loss was not finite at any step; set machine.precision=float32")
    weights = out / (BEST if held_out and (out / BEST).exists() else LAST)
    return Training(finished, learner.progress.images, weights)


def _plan(values: dict[str, Any], source: str, start: Card | None) -> Recipe:
    """The checked recipe. Weights to start from bring their network and intensity scale."""
    plan = Recipe.parse(values, source)
    if str(plan.network.get("kind")) in BASELINES:
        return _baseline_plan(plan, source, start)
    kind = str(plan.network.get("kind", "unet"))
    if kind not in NETWORKS:
        known = suggestion(kind, [*NETWORKS, *BASELINES])
        raise InputError(f"{source}: unknown network kind {kind!r}; {known}")
    if plan.gan:
        raise InputError(f"{source}: [gan] is for the networks {' and '.join(BASELINES)}")
    if start:
        inherited: dict[str, Any] = {}
        if "network" not in plan.model_fields_set:
            inherited["network"] = start.network
        if "hu_range" not in plan.data.model_fields_set:
            inherited["data.hu_range"] = start.hu_range
        plan = Recipe.parse(with_overrides(values, inherited), source)

    def shape(network: dict[str, Any]) -> dict[str, Any]:
        """A U-Net takes hints for the solver or for low dose, and links if on slabs."""
        is_unet, is_deep = network.get("kind", "unet") == "unet", _depth(plan) > 1
        hints = "low dose" if plan.low_dose else bool(plan.solver) or None
        parts = {"hints": hints, "links": is_deep or None}
        return complete_shape(network | parts if is_unet else network)

    plan = plan.model_copy(update={"network": shape(plan.network)})
    if start and (plan.network, plan.data.hu_range) != (shape(start.network), start.hu_range):
        raise InputError(
            f"the --init weights are {start.network} on {start.hu_range} HU, unlike the recipe; "
            "leave [network] and data.hu_range out of it"
        )
    return _solver_plan(plan, source) if plan.solver else plan


def _depth(plan: Recipe) -> int:
    return plan.solver.depth if plan.solver else 1


def _solver_plan(plan: Recipe, source: str) -> Recipe:
    """Each sample has a scan of its own, which `solver.slabs` share to fill a GPU."""
    if _depth(plan) > 1 and plan.network["kind"] != "unet":
        raise InputError(f"{source}: only a U-Net links slices; leave out solver.depth")
    given = {
        "machine.micro_batch": plan.machine.micro_batch not in (None, 1),
        "machine.compile": plan.machine.compile,
        "validation.steps": "steps" in plan.validation.model_fields_set,
    }
    for name in filter(given.get, given):
        raise InputError(f"{source}: {name} does not apply beside [solver]; leave it out")
    if not plan.data.patch:
        raise InputError(f"{source}: [solver] needs data.patch, for its plain denoising")
    return plan.model_copy(update={"machine": plan.machine.model_copy(update={"micro_batch": 1})})


def _baseline_plan(plan: Recipe, source: str, start: Card | None) -> Recipe:
    kind, gan = plan.network["kind"], plan.gan or Adversarial()
    given = {
        "--init": start,
        "[solver]": plan.solver,
        "[noise]": "noise" in plan.model_fields_set,
        **dict.fromkeys(plan.data.model_fields_set - {"mirror", "patient_balance"}, True),
        **dict.fromkeys(plan.validation.model_fields_set - {"every_images", "slices"}, True),
    }
    for name in filter(given.get, given):
        raise InputError(f"{source}: {name} does not apply to {kind}; leave it out")
    if kind == "cgan" and gan.first_stage_images:
        raise InputError(f"{source}: cgan has one stage; leave out gan.first_stage_images")
    if kind != "cgan" and not 0 < gan.first_stage_images <= plan.images - plan.batch:
        raise InputError(
            f"{source}: {kind} has two stages, so gan.first_stage_images must be above 0 "
            "and at least a batch below images"
        )
    network = {"kind": kind, **baseline_shape(plan.network).model_dump()}
    return plan.model_copy(update={"network": network, "gan": gan})
