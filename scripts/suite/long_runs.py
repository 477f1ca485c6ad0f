"""Whether weights stay small, and accuracy high, over 10,000 steps of a cosine schedule."""

from collections.abc import Callable
from functools import partial

import torch
from torch import nn
from torch.nn import functional

from report import table
from suite.loops import without_denormals
from suite.outcome import number
from suite.plan import FIRST_SEED, Plan
from suite.training_tasks import dense, labelled
from torch_lmmm import LMMM

OPTIMIZERS = {
    "LMMM": LMMM,
    "LMMM, `weight_decay=0.1`": partial(LMMM, weight_decay=0.1),
    "AdamW at 0.001, decay 0.1": partial(torch.optim.AdamW, lr=1e-3, weight_decay=0.1, fused=True),
    "AdamW at 0.005, decay 0.1": partial(torch.optim.AdamW, lr=5e-3, weight_decay=0.1, fused=True),
}


def _run(is_normalised: bool, make: Callable, plan: Plan) -> list[str]:
    torch.manual_seed(FIRST_SEED)
    (x, y), (unseen, answers) = labelled(plan.fashion)
    model, steps = dense(nn.ReLU, 784, 128, 128, 10), 4 if plan.is_smoke else 10_000
    for place in (3, 1) if is_normalised else ():
        model.insert(place, nn.BatchNorm1d(128))
    optimizer, largest = make(model.parameters()), 0.0
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for index, rows in enumerate(torch.randint(len(x), (steps, 128)), 1):
        optimizer.zero_grad()
        functional.cross_entropy(model(x[rows]), y[rows]).backward()
        optimizer.step()
        scheduler.step()
        if index % 100 == 0 or index == steps:
            largest = max(largest, *(p.detach().norm().item() for p in model.parameters()))
    with torch.no_grad():
        seen, logits = model.eval()(x), model(unseen)
    figures = functional.cross_entropy(seen, y), functional.cross_entropy(logits, answers)
    accuracy = (logits.argmax(1) == answers).float().mean()
    return [number(largest), *(number(float(loss)) for loss in figures), f"{accuracy:.1%}"]


def norms_and_accuracy(plan: Plan) -> str:
    if not plan.fashion:
        return "Skipped: pass --fashion with the folder of its data.\n"
    with without_denormals():
        rows = [
            [network, name, *_run(network == "BatchNorm", make, plan)]
            for network in ("plain", "BatchNorm")
            for name, make in OPTIMIZERS.items()
        ]
    header = ["network", "optimizer", "largest norm", "training loss", "held-out loss", "accuracy"]
    return table(header, rows)
