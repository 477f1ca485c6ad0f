"""What users run today on small problems: SciPy's L-BFGS-B, and torch-levenberg-marquardt."""

import contextlib
import io
import time

import numpy as np
import scipy.optimize
import torch
from torch import Tensor, nn

from problems import Instance


def lbfgsb(instance: Instance, tol: float, max_time: float, memory: int) -> bool:
    """Minimise over x ≥ 0 with the closure's torch gradient. True if it reaches `tol` in time."""
    parameters, deadline = instance.parameters, time.perf_counter() + max_time
    sizes = [parameter.numel() for parameter in parameters]
    stationarity = np.inf

    def evaluate(x: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal stationarity
        for parameter, part in zip(parameters, torch.from_numpy(x).split(sizes), strict=True):
            parameter.data = part.view(parameter.shape)
        residual = instance.closure()
        value = residual.detach().view(-1)
        parts = torch.autograd.grad(residual, parameters, residual.detach())
        gradient = torch.cat([part.reshape(-1) for part in parts]).numpy()
        stationarity = np.linalg.norm(gradient[(x > 0) | (gradient < 0)])
        return 0.5 * float(value.dot(value)), gradient

    def stop_if_done(_: np.ndarray) -> None:
        if stationarity <= tol or time.perf_counter() > deadline:
            raise StopIteration

    scipy.optimize.minimize(
        evaluate,
        torch.cat([parameter.detach().flatten() for parameter in parameters]).numpy(),
        jac=True,
        method="L-BFGS-B",
        bounds=scipy.optimize.Bounds(0, np.inf),
        callback=stop_if_done,
        options={"maxcor": memory, "ftol": 0, "gtol": 0, "maxiter": 10**9, "maxfun": 10**9},
    )
    return bool(stationarity <= tol)


def torch_lm(
    model: nn.Module, x: Tensor, y: Tensor, seconds: float, method: str
) -> list[tuple[float, float]]:
    """Full-batch training. Returns (seconds, ½‖F‖²) after each step."""
    import torch_levenberg_marquardt as tlm

    module = tlm.training.LevenbergMarquardtModule(
        model, tlm.loss.MSELoss(), learning_rate=1.0, attempts_per_step=10, solve_method=method
    )
    curve, spent = [], 0.0
    while spent < seconds:
        started = time.perf_counter()
        with contextlib.redirect_stderr(io.StringIO()):  # It prints each failed factorisation.
            module.training_step(x, y)
        spent += time.perf_counter() - started
        with torch.no_grad():
            curve.append((spent, 0.5 * float((model(x) - y).square().sum())))
    return curve
