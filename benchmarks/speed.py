"""Our speed as a ratio to ASTRA's CPU code, in one run. Leave the machine otherwise idle."""

import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import astra
import numpy as np
import torch
from common import parser
from torch.utils.flop_counter import FlopCounterMode

import ctrecon
from ctrecon.priors.prior import Prior
from ctrecon.series import Stack
from ctrecon.support.devices import has_fast_bf16

SIRT_ITERATIONS = 50
MATRIX_SIDE = 2048
SLAB = 6
TOMOBAR_OPTIONS = {"method": "fista-tv", "settings": {"steps": 300, "strength": 1e-4}}


def seconds(work: Callable[[], object], repeats: int = 1) -> float:
    started = time.perf_counter()
    for _ in range(repeats):
        work()
    return (time.perf_counter() - started) / repeats


def ratio(ours: Callable[[], float], peer: Callable[[], float], rounds: int) -> str:
    """The two take turns, so that a machine whose speed drifts slows both."""
    ours(), peer()
    mine, theirs = np.array([(ours(), peer()) for _ in range(rounds)]).T
    each = mine / theirs if np.median(mine) > np.median(theirs) else theirs / mine
    return (
        f"{1000 * np.median(mine):.2f} ms against {1000 * np.median(theirs):.2f} ms, a factor of "
        f"{np.median(each):.3g} ({each.min():.3g} to {each.max():.3g})"
    )


def network_report(prior: Prior, solve: Callable[[], object]) -> str:
    """The network's share of `solve`, and its rate against a matrix product in its precision."""
    with FlopCounterMode(display=False) as counter:
        prior(torch.rand(1, 256, 256), 0.1)
    starts, ends = [], []
    with (
        prior.network.register_forward_pre_hook(lambda *_: starts.append(time.perf_counter())),
        prior.network.register_forward_hook(lambda *_: ends.append(time.perf_counter())),
    ):
        whole = seconds(solve)
    inside = sum(ends) - sum(starts)
    matrix = torch.rand(MATRIX_SIDE, MATRIX_SIDE).to(torch.bfloat16 if prior.bf16 else torch.float)
    product = 2 * MATRIX_SIDE**3 / min(seconds(lambda: matrix @ matrix) for _ in range(9))
    rate = len(ends) * counter.get_total_flops() / inside
    return (
        f"{100 * inside / whole:.0f} % of the time, at {rate / 1e9:.0f} GFLOP/s against "
        f"{product / 1e9:.0f} for a matrix product, a factor of {rate / product:.2f}"
    )


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--only", default="", help="time only the methods of this name")
    given = arguments.parse_args()
    series = given.data / "ct" / "series"
    scan = ctrecon.simulate(series, views=18, size=256, ideal=True, slices=f"0:{SLAB}")
    scan = replace(scan, sinograms=Stack.of(np.asarray(scan.sinograms)))
    rays = astra.create_proj_geom("parallel", 1, 363, np.array(scan.geometry.angles_rad))
    peer = astra.OpTomo(astra.create_projector("linear", rays, astra.create_vol_geom(256, 256)))
    operator, images = ctrecon.radon(scan.grid, scan.geometry), torch.rand(16, 256, 256)
    prior = ctrecon.load_prior(device="cpu")
    print(f"{torch.get_num_threads()} threads, bf16: {has_fast_bf16(torch.device('cpu'))}")

    def peer_pair() -> float:
        return seconds(lambda: peer.BP(peer.FP(images[0].numpy())), 10)

    def our_pair(batch: int) -> float:
        return seconds(lambda: operator.T(operator(images[:batch])), 20) / batch

    def sirt_iteration() -> float:
        run = partial(peer.reconstruct, "SIRT", scan.sinograms[0], SIRT_ITERATIONS)
        return seconds(run) / SIRT_ITERATIONS

    def our_slice(count: int, options: dict[str, object]) -> float:
        solve = partial(ctrecon.reconstruct, scan, device="cpu", slices=f"0:{count}", **options)
        return seconds(solve) / count

    for batch in (1, 16):
        timing = ratio(partial(our_pair, batch), peer_pair, 9)
        print(f"Projection and back-projection a slice, batch {batch}: {timing}")
    compiled = ctrecon.load_prior(device="cpu", compile=True)
    methods = [
        # Name, slices, rounds, options
        ("mcg fast", SLAB, 9, {"prior": prior, "preset": "fast"}),
        ("mcg default", SLAB, 3, {"prior": prior}),
        ("mcg best, on one slice", 1, 3, {"prior": prior, "preset": "best"}),
        ("mcg compiled", SLAB, 3, {"prior": compiled}),
        ("fista-tv at ToMoBAR's settings", SLAB, 3, TOMOBAR_OPTIONS),
    ]
    for name, count, rounds, options in methods:
        if given.only in name:
            timing = ratio(partial(our_slice, count, options), sirt_iteration, rounds)
            print(f"{name}, a slice against a SIRT iteration: {timing}")
    solve = partial(ctrecon.reconstruct, scan, device="cpu", prior=prior, slices="0")
    solve()
    print(f"The network, on one slice with the default preset: {network_report(prior, solve)}")


if __name__ == "__main__":
    main()
