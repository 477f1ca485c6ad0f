"""Every set, and every kind of problem but minibatch training, against the CPU's result."""

import copy
import io
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor, nn

import torch_lmmm as lmmm
from sets import SETS
from torch_lmmm import LMMM
from torch_lmmm.core.numerics import widest_dtype

from . import Checks, Setting, require

FEASIBLE = 1e-5  # The distance to a set over the weight's norm, some 80 ulps of float32.


def _compared(solve: Callable[[str], Tensor], device: str, what: str, tolerance: float) -> str:
    results = []
    for place in "cpu", device:
        torch.manual_seed(0)
        results.append(solve(place).detach().cpu().double())
    off = float((results[1] - results[0]).norm() / results[0].norm())
    return require(off <= tolerance, f"{what} off by {off:.1e}")


def _in_a_set(projection: object, steps: int, device: str) -> Tensor:
    """Stochastic steps and then LM steps. The result is the loss that they reach."""
    x, truth, weight = (torch.randn(rows, 6).to(device) for rows in (40, 6, 6))
    y = x @ truth + torch.randn(40, 6).to(device)
    optimizer = LMMM([weight.mul_(0.1).requires_grad_()], projection=projection)

    def check(_: object = None) -> None:
        found = weight.detach().cpu().double()
        point = (getattr(projection, "set", projection) or torch.clone)(found)
        distance = float((point - found).norm() / found.norm())
        require(distance <= FEASIBLE, f"an iterate is {distance:.1e} outside its set")

    for rows in x.chunk(steps):
        optimizer.zero_grad()
        (rows @ (weight - truth)).square().sum().backward()
        optimizer.step()
        check()
    result = optimizer.minimize(lambda: x @ weight - y, max_steps=steps, callback=check)
    return torch.tensor(result.loss)


def _nmf(steps: int, device: str) -> Tensor:
    matrix = torch.rand(200, 4).pow(3) @ torch.rand(4, 170).pow(3) + 0.05 * torch.rand(200, 170)
    matrix = matrix.to(device)
    w, h = (torch.rand(shape).to(device).requires_grad_() for shape in [(200, 4), (4, 170)])
    optimizer = LMMM([w, h], projection=lmmm.NonNegative())
    result = optimizer.minimize(lambda: w @ h - matrix, max_steps=steps)
    require(result.history[0].solver == "factorisation", f"it ran {result.history[0].solver}")
    require(min(w.min(), h.min()) >= 0, "a factor is negative")
    return torch.tensor(result.loss)


def _pinn(steps: int, device: str) -> Tensor:
    """The number of right digits in the solution of u″ = −π² sin πx."""
    dtype = widest_dtype(torch.device(device))
    layers = nn.Linear(1, 16), nn.Tanh(), nn.Linear(16, 16), nn.Tanh(), nn.Linear(16, 1)
    model, x = nn.Sequential(*layers).to(device, dtype), torch.linspace(0, 1, 64)[:, None]
    x = x.to(device, dtype).requires_grad_()

    def residual() -> tuple[Tensor, Tensor]:
        u = model(x)
        (slope,) = torch.autograd.grad(u.sum(), x, create_graph=True)
        (bend,) = torch.autograd.grad(slope.sum(), x, create_graph=True)
        return bend + torch.pi**2 * (torch.pi * x).sin(), u[[0, -1]]

    LMMM(model.parameters()).minimize(residual, max_steps=steps)
    return -(model(x) - (torch.pi * x).sin()).abs().max().log10()


def _decays(device: str, count: int) -> tuple[Callable[..., Tensor], Tensor, Tensor]:
    t, rates = torch.linspace(0, 3, 30), 0.5 + torch.rand(count, 1)
    y, t = 2 * (-rates * t).exp() + 0.02 * torch.randn(count, 30), t.to(device)
    return lambda p, y: p[0] * (-p[1] * t).exp() - y, t.new_ones(2), y.to(device)


def _batch_of_fits(count: int, device: str) -> Tensor:
    residual, start, y = _decays(device, count)
    fit = lmmm.least_squares(residual, start, (y,), in_dims=(None, 0), projection=lmmm.Box(0, 9))
    require(fit.success.all(), f"{int((~fit.success).sum())} fits have failed")
    return torch.cat([fit.x, 100 * fit.covariance().diagonal(0, 1, 2).sqrt()])


def _gradient_through_a_fit(device: str) -> Tensor:
    residual, start, y = _decays(device, 1)
    y = y[0].requires_grad_()
    fit = lmmm.least_squares(residual, start, (y,), projection=lmmm.Box(0, 1.9))
    return torch.autograd.grad(fit.x.sum(), y)[0]


def _lasso(device: str) -> Tensor:
    x, w = torch.randn(40, 12).to(device), torch.zeros(12, device=device, requires_grad=True)
    optimizer = LMMM([w], l1_penalty=5)
    (x @ w - x[:, 0]).square().sum().backward()
    optimizer.step()
    optimizer.minimize(lambda: x @ w - x[:, :3].sum(1), max_steps=12)
    return torch.cat([w, (w == 0).to(w)])


def _constraints_on_outputs(device: str) -> Tensor:
    residual, start, y = _decays(device, 1)
    fit = lmmm.least_squares(lambda p: (residual(p, y[0]), lmmm.at_most(p[0] / p[1], 1)), start)
    require(fit.success, f"it ends as {fit.status}")
    return fit.x


def _resume(device: str) -> str:
    """Through the host, against a run that was not stopped."""
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(8, 160), nn.Tanh(), nn.Linear(160, 8)).to(device)
    twin, data = copy.deepcopy(model), torch.randn(12, 64, 8).to(device)
    sets = {"2.weight": lmmm.L2Ball(0.5, dim=1)}
    whole, resumed = (LMMM(m.named_parameters(), projection=sets) for m in (model, twin))

    def train(model: nn.Module, optimizer: LMMM, batches: Tensor) -> None:
        for x in [*batches, batches[-1], batches[-1]]:  # A batch that repeats gets LM steps.
            optimizer.step(lambda x=x: model(x) - x.sin())

    train(model, whole, data[:6])
    torch.save((model.state_dict(), whole.state_dict()), file := io.BytesIO())
    for part, state in zip(
        (twin, resumed), torch.load(io.BytesIO(file.getvalue()), "cpu"), strict=True
    ):
        part.load_state_dict(state)
    train(model, whole, data[6:])
    train(twin, resumed, data[6:])
    pairs = zip(model.parameters(), twin.parameters(), strict=True)
    off = max((a - b).abs().max().item() for a, b in pairs)
    return require(off == 0, f"weights off by {off:.1e}")


def checks(setting: Setting) -> Checks:
    steps, device = 4 if setting.is_small else 20, setting.device
    sets = SETS | {"joint": lmmm.Joint(lmmm.L2Ball(1))}
    problems = {
        f"the set {name}": (partial(_in_a_set, s, steps), "loss", 1e-3) for name, s in sets.items()
    }
    problems |= {
        "NMF": (partial(_nmf, steps), "loss", 1e-2),
        "a PINN": (partial(_pinn, 8 + steps // 4), "number of digits", 0.15),
        "a batch of fits": (partial(_batch_of_fits, 10 * steps**2), "fits and error bars", 1e-3),
        "a gradient through a fit": (_gradient_through_a_fit, "gradient", 1e-3),
        "a lasso": (_lasso, "weights and zeros", 1e-3),
        "constraints on outputs": (_constraints_on_outputs, "fit", 3e-3),
    }
    found = {
        name: partial(_compared, solve, device, *rest) for name, (solve, *rest) in problems.items()
    }
    return found | {"a resume": partial(_resume, device)}
