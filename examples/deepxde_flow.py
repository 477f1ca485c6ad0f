"""Train a DeepXDE model with LMMM: Kovasznay's flow at Re = 20, on a network of 4 × 50 units.

Run it with DDE_BACKEND=pytorch. The points are drawn anew before each step.
"""

import argparse
from collections.abc import Callable
from math import pi

import deepxde as dde
import numpy as np
import torch
from torch import Tensor

from cli import positive_int
from torch_lmmm import LMMM

REYNOLDS = 20
RATE = REYNOLDS / 2 - (REYNOLDS**2 / 4 + 4 * pi**2) ** 0.5


def closure_of(model: dde.Model) -> Callable[[], list[Tensor]]:
    """The residual whose sum of squares is the compiled model's loss."""

    def residual() -> list[Tensor]:
        data, net = model.data, model.net
        x = torch.as_tensor(data.train_x).requires_grad_()
        if data.train_aux_vars is not None:
            net.auxiliary_vars = torch.as_tensor(data.train_aux_vars)
        errors = data.losses_train(None, net(x), lambda _, error: error, x, model, aux=[net])
        dde.grad.clear()
        weights = [1] * len(errors) if model.loss_weights is None else model.loss_weights
        return [(w / max(e.numel(), 1)) ** 0.5 * e for w, e in zip(weights, errors, strict=True)]

    return residual


def flow(points: np.ndarray) -> np.ndarray:
    wave = np.exp(RATE * points[:, 0] + 2j * pi * points[:, 1])
    return np.stack([1 - wave.real, RATE / (2 * pi) * wave.imag, (1 - abs(wave) ** 2) / 2], axis=1)


def _component(k: int) -> Callable[[np.ndarray], np.ndarray]:
    return lambda points: flow(points)[:, [k]]


def navier_stokes(x: Tensor, y: Tensor) -> list[Tensor]:
    def momentum(k: int) -> Tensor:
        carried = sum(y[:, [j]] * dde.grad.jacobian(y, x, i=k, j=j) for j in range(2))
        spread = sum(dde.grad.hessian(y, x, component=k, i=j, j=j) for j in range(2))
        return carried + dde.grad.jacobian(y, x, i=2, j=k) - spread / REYNOLDS

    return [momentum(0), momentum(1), sum(dde.grad.jacobian(y, x, i=k, j=k) for k in range(2))]


def build(widths: list[int], points: int) -> dde.Model:
    domain = dde.geometry.Rectangle([-0.5, -0.5], [1, 1.5])
    conditions = [
        dde.icbc.DirichletBC(domain, _component(k), lambda _, on: on, component=k) for k in range(3)
    ]
    data = dde.data.PDE(domain, navier_stokes, conditions, points, points // 6, "pseudo")
    model = dde.Model(data, dde.nn.FNN([2, *widths, 3], "tanh", "Glorot normal"))
    model.compile("adam", lr=1e-3)  # DeepXDE asks for an optimizer, which is never used.
    return model


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=positive_int, default=35)
    parser.add_argument("--widths", type=positive_int, nargs="+", default=[50] * 4)
    parser.add_argument("--points", type=positive_int, default=2400, help="inside the domain")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    if dde.backend.backend_name != "pytorch":
        parser.error(f"DeepXDE runs on {dde.backend.backend_name}. Set DDE_BACKEND=pytorch")
    if torch.get_default_device().type == "mps":  # DeepXDE picks it, and it has no float64.
        torch.set_default_device("cpu")
    dde.config.set_default_float("float64")
    dde.config.set_random_seed(args.seed)

    model = build(args.widths, args.points)
    optimizer, residual = LMMM(model.net.parameters()), closure_of(model)
    unseen = model.data.geom.random_points(4000)
    for step in range(1, args.steps + 1):
        model.data.resample_train_points(bc_points=False)
        loss = optimizer.step(residual)
        error = dde.metrics.l2_relative_error(flow(unseen), model.predict(unseen))
        print(f"step {step}: loss {loss:.1e}, relative error {error:.1e}")


if __name__ == "__main__":
    main()
