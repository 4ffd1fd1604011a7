"""Real diffusers models with random weights, against diffusers' own schedulers."""

import shutil

import pytest
import torch

import ctrecon
from ctrecon import InputError, load_prior
from ctrecon.solvers.diffusion import langevin_corrector, reverse_predictor
from ctrecon.solvers.problem import Problem

diffusers = pytest.importorskip("diffusers")


def unet(**options):
    torch.manual_seed(0)
    blocks = {
        "down_block_types": ("DownBlock2D", "AttnDownBlock2D"),
        "up_block_types": ("AttnUpBlock2D", "UpBlock2D"),
        "block_out_channels": (8, 8),
    }
    return diffusers.UNet2DModel(
        8, layers_per_block=1, norm_num_groups=2, **blocks | options
    ).eval()


def noise(seed):
    return torch.randn(1, 3, 8, 8, generator=torch.Generator().manual_seed(seed))


def saved(folder, network=None, **options):
    network, scheduler = network or unet(), diffusers.DDPMScheduler(**options)
    diffusers.DDPMPipeline(network, scheduler).save_pretrained(folder)
    return network, scheduler


@pytest.mark.parametrize(
    "options",
    [
        {"clip_sample": False},
        {"variance_type": "fixed_large", "beta_schedule": "squaredcos_cap_v2"},
        {"variance_type": "learned_range", "clip_sample": False},
        {"prediction_type": "v_prediction", "clip_sample": False},
        {"prediction_type": "sample", "num_train_timesteps": 901},
    ],
    ids=str,
)
@torch.no_grad()
def test_an_ancestral_step_is_the_ddpm_schedulers(tmp_path, options):
    learned = options.get("variance_type") == "learned_range"
    network, scheduler = saved(tmp_path, unet(out_channels=6 if learned else 3), **options)
    prior, times = load_prior(tmp_path, device="cpu"), [900, 899, 300, 20, 1, 0]
    scheduler.set_timesteps(timesteps=times)
    levels = [*prior.vp.sigmas[times].tolist(), 0.0]
    roots = [*scheduler.alphas_cumprod[times].sqrt().tolist(), 1.0]
    for index, time in enumerate(times):
        x_t, random = noise(0), torch.Generator().manual_seed(1)
        wanted = scheduler.step(network(x_t, time).sample, time, x_t, random).prev_sample
        x, pair = (x_t / roots[index] + 1) / 2, levels[index : index + 2]
        found = prior.vp.step(x, *prior.with_variance(x, pair[0]), pair, noise(1))
        torch.testing.assert_close((2 * found - 1) * roots[index + 1], wanted, atol=2e-3, rtol=1e-3)


@torch.no_grad()
def test_the_predictor_and_corrector_are_the_ve_schedulers(tmp_path):
    network = unet(time_embedding_type="fourier", center_input_sample=True)
    scheduler = diffusers.ScoreSdeVeScheduler(10, 0.16, 0.01, 50.0)
    diffusers.DiffusionPipeline.save_pretrained(
        diffusers.DDPMPipeline(network, scheduler), tmp_path
    )
    prior, x = load_prior(tmp_path, device="cpu"), noise(0)
    assert prior.sigma_max == 50
    next_sigma, sigma = scheduler.discrete_sigmas[4:6].tolist()
    score, denoised = network(x, torch.tensor([sigma])).sample, prior(x, sigma)
    wanted = scheduler.step_pred(score, 5.2 / 9, x, torch.Generator().manual_seed(1))
    found = reverse_predictor(x, denoised, sigma, next_sigma, noise(1))
    torch.testing.assert_close(found, wanted.prev_sample, atol=1e-4, rtol=0)
    wanted = scheduler.step_correct(score, x, torch.Generator().manual_seed(1))
    whole = ctrecon.Inpainting(torch.ones(x.shape[-2:]), x.shape[1])
    found = langevin_corrector(Problem(x, whole), x, denoised, sigma, noise(1), 0.16, "adaptive")
    torch.testing.assert_close(found, wanted.prev_sample, atol=1e-4, rtol=0)


def test_a_model_of_one_size_solves_another_from_the_old_flat_layout(tmp_path):
    from PIL import Image

    saved(tmp_path / "new")
    for part in ("unet", "scheduler"):
        shutil.copytree(tmp_path / "new" / part, tmp_path / "old", dirs_exist_ok=True)
    Image.new("L", (13, 7), 90).save(tmp_path / "in.png")
    options = {"prior": tmp_path / "old", "method": "mcg-vp", "settings": {"steps": 2}}
    (out,) = ctrecon.restore("colorize", tmp_path / "in.png", out=tmp_path / "out.png", **options)
    assert sum(Image.open(out).getpixel((12, 6))) == pytest.approx(270, abs=1)


def test_only_a_hub_name_reaches_the_hub(tmp_path, monkeypatch):
    asked = []
    saved(tmp_path / "model")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(
        "huggingface_hub.snapshot_download", lambda name, **_: asked.append(name) or "model"
    )
    assert load_prior("owner/faces-256").sha256 == load_prior("model").sha256
    for mistake in ("model/best", "run/best.safetensors", "absent", "a/b/c"):
        with pytest.raises(InputError, match="does not exist"):
            load_prior(mistake)
    assert asked == ["owner/faces-256"]


def test_a_model_that_cannot_be_used_is_refused(tmp_path):
    from safetensors.torch import load_file, save_file

    saved(tmp_path / "classes", unet(num_class_embeds=2))
    saved(tmp_path / "grey", unet(in_channels=1, out_channels=1))
    saved(tmp_path / "partial")
    (path,) = (tmp_path / "partial").rglob("*.safetensors")
    save_file({name: t.clone() for name, t in load_file(path).items() if "mid" not in name}, path)
    causes = {"classes": "conditional", "grey": "--prior-range", "partial": "lacks weights"}
    for name, cause in (causes | {".": "no diffusers pipeline"}).items():
        with pytest.raises(InputError, match=cause):
            load_prior(tmp_path / name)
