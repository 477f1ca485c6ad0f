"""What users run today, each from its library, with the settings that tuning may choose from.

No peer has weight decay: a problem's penalty is in the loss that they all share with LMMM.
"""

import contextlib
import functools
import importlib.util
import io
import sys
import timeit
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import pytorch_optimizer
import torch
from sklearn.decomposition import non_negative_factorization
from torch import Tensor, nn
from torch.nn.utils import parametrize
from torch.optim import Optimizer

from suite.example import Step
from suite.problem import Problem, Rows
from torch_lmmm import Box

Setting = dict[str, object]  # "batch" sizes the batches, and the rest goes to `Peer.start`.


@dataclass(frozen=True)
class Peer:
    name: str
    start: Callable[..., Step]  # Takes the problem and the setting.
    choices: dict[str, Sequence]  # Tuning begins with the first of each.
    first_rate: float | None = None  # Where tuning's walk over the rates begins.
    module: str = "torch"

    @property
    def is_installed(self) -> bool:
        return importlib.util.find_spec(self.module) is not None


def descend(problem: Problem, rate: float, *optimizers: Optimizer) -> Step:
    """Scheduled steps, each followed by the problem's projection."""
    parameters = [p for p in problem.model.parameters() if p.requires_grad]
    held = list(zip(problem.held(), problem.sets().values(), strict=True))

    def step(rows: Rows, progress: float) -> None:
        problem.loss(rows).backward(inputs=parameters)
        for optimizer in optimizers:
            optimizer.param_groups[0]["lr"] = rate * problem.schedule(progress)
            optimizer.step()
            optimizer.zero_grad()
        for parameter, project in held:
            parameter.data.copy_(project(parameter.data))

    return step


def start_adam(problem: Problem, rate: float) -> Step:
    return descend(problem, rate, torch.optim.Adam(problem.model.parameters(), fused=True))


def _soap(problem: Problem, rate: float, **options) -> Step:
    parameters = problem.model.parameters()
    return descend(problem, rate, pytorch_optimizer.SOAP(parameters, weight_decay=0, **options))


@functools.cache
def _orthogonalise_in_the_faster_dtype() -> None:
    """Muon's library takes bfloat16, which some processors only emulate, at 20 times the cost."""

    def seconds(dtype: torch.dtype) -> float:
        matrix = torch.ones(128, 128, dtype=dtype)
        return min(timeit.repeat(lambda: matrix @ matrix, number=1, repeat=5))

    name, dtype = "zero_power_via_newton_schulz_5", min(torch.bfloat16, torch.float32, key=seconds)
    for module in {sys.modules[kind.__module__] for kind in pytorch_optimizer.Muon.__mro__}:
        if hasattr(module, name):
            setattr(module, name, functools.partial(getattr(module, name), dtype=dtype))


def _muon(problem: Problem, rate: float, matrices: str) -> Step:
    """Muon on `matrices`, "all" or the "hidden" ones, and Adam on the rest, at one rate."""
    _orthogonalise_in_the_faster_dtype()
    weights = [p for p in problem.model.parameters() if p.ndim > 1]
    weights = weights[1:-1] if matrices == "hidden" else weights
    rest = [p for p in problem.model.parameters() if all(p is not w for w in weights)]
    # The adjustment gives Muon's steps the size of Adam's.
    muon = pytorch_optimizer.Muon([{"params": weights, "use_muon": True}], use_adjusted_lr=True)
    return descend(problem, rate, muon, torch.optim.Adam([{"params": rest}], fused=True))


class _Softplus(nn.Module):
    def __init__(self, sharpness: float) -> None:
        super().__init__()
        self.sharpness = sharpness

    def forward(self, free: Tensor) -> Tensor:
        return nn.functional.softplus(free, self.sharpness)

    def right_inverse(self, weight: Tensor) -> Tensor:
        """Entries on the bound start just above it."""
        return (self.sharpness * weight.clamp(min=1e-3)).expm1().log() / self.sharpness


def _reparametrise(problem: Problem, make: Callable[[], nn.Module]) -> None:
    for name in problem.constrained:
        owner, _, attribute = name.rpartition(".")
        parametrize.register_parametrization(problem.model.get_submodule(owner), attribute, make())


def _adam_on_softplus(problem: Problem, rate: float, sharpness: float) -> Step:
    _reparametrise(problem, lambda: _Softplus(sharpness))
    return start_adam(replace(problem, constrained=()), rate)


class _Between(nn.Module):
    """Maps the real line onto the inside of a box, for methods that a clamp would derail."""

    def __init__(self, box: Box) -> None:
        super().__init__()
        self.lower, self.width = box.lower, box.upper - box.lower

    def forward(self, free: Tensor) -> Tensor:
        return self.lower + self.width * free.sigmoid()

    def right_inverse(self, bounded: Tensor) -> Tensor:
        return torch.logit((bounded - self.lower) / self.width, eps=1e-6)


def _quasi_newton(
    problem: Problem, make: Callable[[list[Tensor]], Optimizer], unit: float
) -> Callable[[], object]:
    """One call runs a few iterations on the full batch, with the loss measured in `unit`."""
    _reparametrise(problem, lambda: _Between(problem.projection))
    parameters = list(problem.model.parameters())
    optimizer, last_point, last_loss = make(parameters), None, None

    def closure() -> Tensor:
        # A call begins at the point where its last line search ended. That need not be paid twice.
        nonlocal last_point, last_loss
        point = nn.utils.parameters_to_vector(parameters).detach()
        if last_point is None or not torch.equal(point, last_point):
            optimizer.zero_grad()
            loss = problem.loss() / unit
            loss.backward(inputs=parameters)
            last_point, last_loss = point, loss.detach()
        return last_loss

    return functools.partial(optimizer.step, closure)


def _lbfgs(problem: Problem, memory: int) -> Callable[[], object]:
    def make(parameters: list[Tensor]) -> Optimizer:
        return torch.optim.LBFGS(
            parameters,
            max_eval=500,
            tolerance_grad=0,
            tolerance_change=0,
            history_size=memory,
            line_search_fn="strong_wolfe",
        )

    # torch drops every curvature pair below 1e-10, which would stall it on a small loss.
    return _quasi_newton(problem, make, unit=1e-6 * problem.loss().item())


@functools.cache
def _ssbroyden_class() -> type[Optimizer]:
    dtype = torch.get_default_dtype()
    from scimba_torch.optimizers.ssbroyden import SSBroyden

    # The import changes both defaults, and a default device slows every call to torch.
    torch.set_default_dtype(dtype)
    torch.set_default_device(None)
    return SSBroyden


def _ssbroyden(problem: Problem) -> Callable[[], object]:
    def make(parameters: list[Tensor]) -> Optimizer:
        optimizer = _ssbroyden_class()(parameters, tolerance_grad=1e-30, method="ssbroyden")
        state = optimizer.state[parameters[0]]
        state["Hk"] = state["Hk"].to(parameters[0].dtype)  # It is made in the default dtype.
        return optimizer

    return _quasi_newton(problem, make, unit=1.0)


def _adam_then(
    finisher: Callable[..., Callable[[], object]],
    problem: Problem,
    rate: float,
    adam_share: float,
    **options,
) -> Step:
    """Adam's whole schedule in a share of the time, then the finisher."""
    adam, finish = start_adam(problem, rate), functools.cache(lambda: finisher(problem, **options))
    return lambda rows, done: adam(rows, done / adam_share) if done < adam_share else finish()()


def _torch_lm(problem: Problem, solver: str) -> Step:
    import torch_levenberg_marquardt as tlm

    module = tlm.training.LevenbergMarquardtModule(
        problem.model,
        tlm.loss.MSELoss(),
        learning_rate=1.0,
        attempts_per_step=10,
        solve_method=solver,
    )

    def step(*_: object) -> None:
        with contextlib.redirect_stderr(io.StringIO()):  # It prints each failed factorisation.
            module.training_step(*problem.data)

    return step


def _coordinate_descent(problem: Problem) -> Step:
    (matrix,), factors = problem.data, problem.held()

    def step(*_: object) -> None:
        # The method keeps no state, and ten sweeps a call make its input checks negligible.
        starts = (factor.detach().numpy() for factor in factors)
        *found, _ = non_negative_factorization(
            matrix.numpy(), *starts, init="custom", solver="cd", tol=0, max_iter=10
        )
        for factor, array in zip(factors, found, strict=True):
            factor.data = torch.from_numpy(array)

    return step


def adam(batches: Sequence[int], first_rate: float = 0.01) -> Peer:
    return Peer("Adam", start_adam, {"batch": batches}, first_rate)


def soap(batches: Sequence[int], **choices: Sequence) -> Peer:
    return Peer("SOAP", _soap, {"batch": batches, **choices}, 0.01)


def gradient_methods(batches: Sequence[int], **soap_choices: Sequence) -> tuple[Peer, ...]:
    muon = Peer("Muon", _muon, {"batch": batches, "matrices": ("all", "hidden")}, 0.01)
    return adam(batches), soap(batches, **soap_choices), muon


# For layers with 784 inputs, SOAP may refresh its bases less often, or skip the long side.
SOAP_ON_IMAGES = {"max_precondition_dim": (256, 10_000), "precondition_frequency": (10, 40)}
SOAP_ON_SMALL_NETWORKS = {
    "betas": ([0.95, 0.95], [0.99, 0.999]),
    "precondition_frequency": (10, 2),
}


def pinn_methods(points: int) -> tuple[Peer, ...]:
    batches = (256, points)
    lbfgs, ssbroyden = (functools.partial(_adam_then, f) for f in (_lbfgs, _ssbroyden))
    for_lbfgs = {"batch": batches, "adam_share": (0.2, 0.5), "memory": (100, 30)}
    # SSBroyden starts slowly and ends far ahead of Adam, so it needs most of the time.
    for_ssbroyden = {"batch": batches, "adam_share": (0.05, 0.2)}
    return (
        Peer("Adam, then L-BFGS", lbfgs, for_lbfgs, 0.01),
        soap(batches, **SOAP_ON_SMALL_NETWORKS),
        Peer("Adam, then SSBroyden", ssbroyden, for_ssbroyden, 0.01, "scimba_torch"),
    )


SOFTPLUS = Peer("Adam on a softplus", _adam_on_softplus, {"sharpness": (10, 1, 100)}, 0.01)
TORCH_LM = Peer("torch-levenberg-marquardt", _torch_lm, {"solver": ("qr", "cholesky", "solve")})
COORDINATE_DESCENT = Peer("scikit-learn's cd", _coordinate_descent, {})
