"""A checkpoint built to score_sde's layout, and a forward pass that shares no code with ours."""

import math
import os
import re

import numpy as np
import pytest
import torch
from torch.nn import functional as f

from ctrecon import InputError, load_prior
from ctrecon.priors.prior import read_network
from ctrecon.units import AIR_HU, HU_PER_UNIT

W = 8  # the paper's 54 modules, at a sixteenth of its width of 128
DOWN, UP, PYRAMID, ATTENTION = (8, 14, 20), (34, 40, 46), (9, 15, 21), 27
BLOCKS = {
    **dict.fromkeys([4, 5, 6, 7, 8], (W, W)),
    10: (W, 2 * W),
    **dict.fromkeys([11, 12, 13, 14, *range(16, 21), *range(22, 27), 28, *UP], (2 * W, 2 * W)),
    **dict.fromkeys([*range(29, 34), *range(35, 40), *range(41, 45)], (4 * W, 2 * W)),
    45: (3 * W, 2 * W),
    47: (3 * W, W),
    **dict.fromkeys(range(48, 52), (2 * W, W)),
}
HU_RANGE = (-1024.0, 3072.0)


def layer(name, *shape):
    return {f"{name}weight": shape, f"{name}bias": shape[:1]}


def module_shapes(i):
    if i in BLOCKS:
        inputs, outputs = BLOCKS[i]
        shortcut = inputs != outputs or i in DOWN + UP
        return (
            layer("GroupNorm_0.", inputs)
            | layer("Conv_0.", outputs, inputs, 3, 3)
            | layer("Dense_0.", outputs, 4 * W)
            | layer("GroupNorm_1.", outputs)
            | layer("Conv_1.", outputs, outputs, 3, 3)
            | (layer("Conv_2.", outputs, inputs, 1, 1) if shortcut else {})
        )
    maps = {f"NIN_{n}.{k}": (2 * W,) * d for n in range(4) for k, d in [("W", 2), ("b", 1)]}
    return {
        0: {"W": (W,)},
        1: layer("", 4 * W, 2 * W),
        2: layer("", 4 * W, 4 * W),
        3: layer("", W, 1, 3, 3),
        9: layer("Conv2d_0.", W, 1, 3, 3),
        15: layer("Conv2d_0.", 2 * W, W, 3, 3),
        21: layer("Conv2d_0.", 2 * W, 2 * W, 3, 3),
        ATTENTION: layer("GroupNorm_0.", 2 * W) | maps,
        52: layer("", W),
        53: layer("", 1, W, 3, 3),
    }[i]


def random_weights(seed):
    random = torch.Generator().manual_seed(seed)
    return {
        f"{i}.{name}": torch.randn(shape, generator=random) / math.sqrt(math.prod(shape[1:]))
        for i in range(54)
        for name, shape in module_shapes(i).items()
    }


MODEL = random_weights(0)
AVERAGE = random_weights(1) | {"0.W": MODEL["0.W"]}


def save_checkpoint(path, *, zipped=True, **changes):
    model = {f"module.all_modules.{name}": tensor for name, tensor in MODEL.items()}
    state = {
        # The warm-up sets the learning rate through np.minimum.
        "optimizer": {"state": {}, "param_groups": [{"lr": 2e-4 * np.minimum(0.5, 1.0)}]},
        "model": {"module.sigmas": torch.ones(2000, dtype=torch.float64)} | model,
        "ema": {"decay": 0.999, "num_updates": 9, "shadow_params": list(AVERAGE.values())[1:]},
        "step": 9,
    }
    torch.save(state | changes, path, _use_new_zipfile_serialization=zipped)
    return path


@pytest.fixture(scope="module")
def checkpoint(tmp_path_factory):
    return save_checkpoint(tmp_path_factory.mktemp("score_sde") / "checkpoint_1.pth")


def filtered(x, before, after):
    taps = x.new_tensor([1, 3, 3, 1])
    planes = f.pad(x, (before, after) * 2).flatten(0, 1)[:, None]
    return f.conv2d(planes, taps.outer(taps)[None, None] / 64)[:, 0].unflatten(0, x.shape[:2])


def resampled(i, x):
    if i in UP:
        return 4 * filtered(torch.kron(x.contiguous(), x.new_tensor([[1, 0], [0, 0]])), 2, 1)
    return filtered(x, 1, 1)[..., ::2, ::2] if i in DOWN else x


def reference_score(weights, x, sigma):
    def apply(function, name, h, **options):
        return function(
            h, weight=weights[f"{name}.weight"], bias=weights[f"{name}.bias"], **options
        )

    def dense(name, h):
        return f.linear(h, weights[f"{name}.weight"], weights[f"{name}.bias"])

    def conv(name, h):
        return apply(f.conv2d, name, h, padding="same")

    def norm(name, h):
        return apply(f.group_norm, name, h, num_groups=min(h.shape[1] // 4, 32), eps=1e-6)

    def block(i, x):
        h, x = resampled(i, f.silu(norm(f"{i}.GroupNorm_0", x))), resampled(i, x)
        h = conv(f"{i}.Conv_0", h) + dense(f"{i}.Dense_0", f.silu(embedding))[..., None, None]
        h = conv(f"{i}.Conv_1", f.silu(norm(f"{i}.GroupNorm_1", h)))
        return (h + (conv(f"{i}.Conv_2", x) if f"{i}.Conv_2.bias" in weights else x)) / 2**0.5

    def nin(n, h):
        matrix, bias = (weights[f"{ATTENTION}.NIN_{n}.{name}"] for name in "Wb")
        return torch.einsum("bip,io->bop", h, matrix) + bias[:, None]

    def attend(x):
        q, k, v = (nin(n, norm(f"{ATTENTION}.GroupNorm_0", x).flatten(2)) for n in range(3))
        shares = (torch.einsum("bcp,bcq->bpq", q, k) / x.shape[1] ** 0.5).softmax(-1)
        return (x + nin(3, torch.einsum("bpq,bcq->bcp", shares, v)).reshape(x.shape)) / 2**0.5

    phase = 2 * math.pi * sigma.log()[:, None] * weights["0.W"]
    embedding = dense(2, f.silu(dense(1, torch.cat([phase.sin(), phase.cos()], 1))))
    pyramid = 2 * x - 1
    h = conv(3, pyramid)
    skips = [h]
    for i in range(4, 26):
        if i in PYRAMID:
            lower = apply(f.conv2d, f"{i}.Conv2d_0", filtered(pyramid, 2, 2), stride=2)
            h = pyramid = (lower + h) / 2**0.5
        else:
            h = block(i, h)
        if i not in DOWN:
            skips.append(h)
    h = block(28, attend(block(26, h)))
    for i in range(29, 52):
        h = block(i, h if i in UP else torch.cat([h, skips.pop()], 1))
    return conv(53, f.silu(norm(52, h))) / sigma[:, None, None, None]


def images():
    return torch.rand(2, 1, 16, 24, generator=torch.Generator().manual_seed(2))


@torch.no_grad()
def test_the_network_is_the_described_one_with_the_averaged_weights(checkpoint):
    network, card = read_network(checkpoint, HU_RANGE)
    assert len(MODEL) == 521
    assert (card.network["multipliers"], card.network["blocks"]) == ([1, 2, 2, 2], 4)
    x, sigma = images(), torch.tensor([0.3, 40.0])
    level = sigma[:, None, None, None]
    found = (network(x, sigma) - x) / level
    wanted = level * reference_score(AVERAGE, x, sigma)
    torch.testing.assert_close(found, wanted, rtol=0, atol=2e-5)
    assert (found - level * reference_score(MODEL, x, sigma)).abs().max() > 0.1


def test_the_hu_range_is_required_and_honoured(checkpoint, monkeypatch):
    with pytest.raises(InputError, match="--prior-range LOW HIGH"):
        load_prior(checkpoint)
    with pytest.raises(InputError, match="must rise"):
        load_prior(checkpoint, hu_range=HU_RANGE[::-1])
    monkeypatch.setattr("ctrecon.priors.prior.has_fast_bf16", lambda device: False)
    prior = load_prior(checkpoint, hu_range=HU_RANGE, device="cpu")
    low, span = HU_RANGE[0], HU_RANGE[1] - HU_RANGE[0]
    x, sigma = images(), 0.5
    found = prior((low + span * x - AIR_HU) / HU_PER_UNIT, sigma * span / HU_PER_UNIT)
    wanted = x + sigma**2 * reference_score(AVERAGE, x, torch.full((2,), sigma))
    torch.testing.assert_close(AIR_HU + HU_PER_UNIT * found, low + span * wanted, rtol=0, atol=0.1)
    assert prior.sigma_max * HU_PER_UNIT == pytest.approx(378 * span)


def test_the_older_file_format_gives_the_same_prior(checkpoint, tmp_path):
    paths = checkpoint, save_checkpoint(tmp_path / "old.pth", zipped=False)
    assert len({load_prior(path, hu_range=HU_RANGE).sha256 for path in paths}) == 1


@pytest.mark.parametrize("zipped", [True, False])
def test_a_pickle_with_code_is_refused_without_running_it(tmp_path, zipped):
    class MakesFolder:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    path = save_checkpoint(tmp_path / "code.pth", zipped=zipped, step=MakesFolder())
    with pytest.raises(InputError, match="holds code"):
        load_prior(path, hu_range=HU_RANGE)
    assert not (tmp_path / "ran").exists()


def test_an_average_that_does_not_fit_is_refused(tmp_path):
    path = save_checkpoint(tmp_path / "a.pth", ema={"shadow_params": list(AVERAGE.values())[2:]})
    with pytest.raises(InputError, match=r"is damaged.*do not match"):
        load_prior(path, hu_range=HU_RANGE)


def block(inputs, outputs, shortcut=None):
    shapes = layer("GroupNorm_0.", inputs) | layer("Conv_0.", outputs, inputs, 3, 3)
    shapes |= layer("Dense_0.", outputs, 4 * W) | layer("GroupNorm_1.", outputs)
    return shapes | layer("Conv_1.", outputs, outputs, 3, 3) | (shortcut or {})


def save_modules(path, modules, prefix="module.all_modules."):
    model = {
        f"{prefix}{i}.{name}": torch.zeros(shape)
        for i, module in enumerate(modules)
        for name, shape in module.items()
    }
    trained = [tensor for key, tensor in model.items() if not key.endswith("modules.0.W")]
    return save_checkpoint(path, model=model, ema={"shadow_params": trained})


def changed(changes):
    """The paper's modules, with a list in the place of some."""
    return [new for i in range(54) for new in changes.get(i, [module_shapes(i)])]


SKIP_INPUT = {i: [{}, layer("Conv_0.", W, 3, 1, 1)] for i in PYRAMID}
SKIP_OUTPUT = {i: [layer("", W), layer("", 3, W, 3, 3), module_shapes(i)] for i in UP}
MORE_ATTENTION = {22: [module_shapes(22), module_shapes(ATTENTION)]}


@pytest.mark.parametrize(
    ("changes", "settings"),
    [
        # The authors' colorization network
        (
            SKIP_INPUT | SKIP_OUTPUT | MORE_ATTENTION,
            ["progressive_input = input_skip", "progressive", "attn_resolutions"],
        ),
        (MORE_ATTENTION, ["attn_resolutions"]),
        ({i: [] for i in (0, *PYRAMID)}, ["embedding_type", "progressive_input = none"]),
        ({1: [], 2: []}, ["conditional = False"]),
        ({i: [layer("Conv_0.", W, W, 3, 3)] for i in PYRAMID}, ["fir = False"]),
        ({10: [block(W, 2 * W, {"NIN_0.W": (W, 2 * W), "NIN_0.b": (2 * W,)})]}, ["resblock_type"]),
    ],
)
def test_another_architecture_is_named_and_not_called_damaged(tmp_path, changes, settings):
    with pytest.raises(InputError, match="architecture that ctrecon does not build") as raised:
        load_prior(save_modules(tmp_path / "other.pth", changed(changes)))
    assert re.findall(r"\((.*?)\)", str(raised.value)) == settings


def test_a_refinenet_is_named(tmp_path):
    path = save_modules(tmp_path / "v2.pth", [layer("conv.", W, W, 3, 3)], "module.refine")
    with pytest.raises(InputError, match="does not build: it has the RefineNet"):
        load_prior(path)


def test_a_network_of_one_level_loads(tmp_path):
    attention = {name: (W,) * len(shape) for name, shape in module_shapes(ATTENTION).items()}
    plain, joining = block(W, W), block(2 * W, W, layer("Conv_2.", W, 2 * W, 1, 1))
    modules = changed(
        {i: [] for i in range(4, 51)} | {51: [plain, plain, attention, plain, joining, joining]}
    )
    _, card = read_network(save_modules(tmp_path / "flat.pth", modules), HU_RANGE)
    assert (card.network["multipliers"], card.network["blocks"]) == ([1], 1)
