"""What a step costs beside the peers', and how much faster LM steps are than on one core."""

import copy
import itertools
from functools import partial

import torch

import time_steps
from torch_lmmm import LMMM

from . import Checks, Setting, Skipped, require

METHODS = {"adamw": "fused AdamW", "muon": "Muon", "lmmm": "from .grad", "residual": "a residual"}


def _step(setting: Setting, network: str, batch: int, method: str) -> str:
    if method == "muon" and not hasattr(torch.optim, "Muon"):
        raise Skipped("needs torch 2.9")
    task, steps = time_steps.NETWORKS[network], 1 if setting.is_small else 32
    time, operations, waits, peak = time_steps.measure(task, method, batch, setting.device, steps)
    return f"{time} ms, {operations} operations, {waits} waits" + (peak and f", {peak} MB")


def _autoencoder(setting: Setting, count: int) -> str:
    from mnist_autoencoder import make_autoencoder
    from mnist_data import load_images

    torch.manual_seed(0)
    images, start = load_images(setting.data), make_autoencoder()
    images, steps = images[torch.randperm(len(images))[:count]], 1 if setting.is_small else 10

    def history(device: str, steps: int) -> list:
        model, x = copy.deepcopy(start).to(device), images.to(device)
        return LMMM(model.parameters()).minimize(lambda: model(x) - x, max_steps=steps).history

    torch.set_num_threads(1)
    for device in "cpu", setting.device:  # Kernels are loaded at their first use.
        history(device, 1)
    slow, fast = history("cpu", steps), history(setting.device, steps + 2)
    allowed, goal = sum(record.seconds for record in slow), 1.01 * slow[-1].loss
    times = itertools.accumulate(record.seconds for record in fast)
    needed = [time for time, record in zip(times, fast, strict=True) if record.loss <= goal]
    require(needed, f"a loss of {fast[-1].loss:.4g}, where one core has {slow[-1].loss:.4g}")
    return (
        f"{needed[0]:.2f} s for one core's {allowed:.2f} s: {allowed / needed[0]:.1f} times as fast"
    )


def of_steps(setting: Setting) -> Checks:
    torch.set_float32_matmul_precision("high")  # As most who train on a GPU have it.
    networks = ["mlp"] if setting.is_small else ["resnet18", "gpt2-small", "mlp"]
    return {
        f"{network}, batch {batch}, {label}": partial(_step, setting, network, batch, method)
        for network in networks
        for batch in ((4, 16) if setting.is_small else time_steps.NETWORKS[network].batches)
        for method, label in METHODS.items()
    }


def of_lm(setting: Setting) -> Checks:
    counts = [20] if setting.is_small else [1000, 4000]
    return {f"the autoencoder, {n} images": partial(_autoencoder, setting, n) for n in counts}
