"""How each field keeps its constraint, if not by a clamp: mostly by a reparametrisation."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.nn.utils import parametrizations, parametrize, prune

from suite.example import Step
from suite.peers import Peer, descend, start_adam
from suite.problem import Problem

Rewrite = Callable[[nn.Module, object], object]  # It takes a layer, and the set of its weight.


def _rewritten(problem: Problem, rewrite: Rewrite) -> Problem:
    for name, projection in problem.sets().items():
        rewrite(problem.model.get_submodule(name.removesuffix(".weight")), projection)
    return replace(problem, constrained=())


def _adam_on(name: str, first_rate: float, rewrite: Rewrite) -> Peer:
    def start(problem: Problem, rate: float) -> Step:
        return start_adam(_rewritten(problem, rewrite), rate)

    return Peer(f"Adam on {name}", start, {}, first_rate)


class _Through(nn.Module):
    """A weight is a constant factor times a function of a free tensor."""

    def __init__(self, factor: Tensor | float, function: Callable, inverse: Callable) -> None:
        super().__init__()
        self.factor, self.function, self.inverse = factor, function, inverse

    def forward(self, free: Tensor) -> Tensor:
        return self.factor * self.function(free)

    def right_inverse(self, weight: Tensor) -> Tensor:
        return self.inverse(weight / self.factor)


def _keeping_signs(function: Callable, inverse: Callable) -> Rewrite:
    def rewrite(layer: nn.Module, _: object) -> None:
        signs = torch.where(layer.weight < 0, -1.0, 1.0)
        parametrize.register_parametrization(layer, "weight", _Through(signs, function, inverse))

    return rewrite


def _squashed(layer: nn.Module, box: object) -> None:
    through = _Through(box.upper, torch.tanh, torch.atanh)
    parametrize.register_parametrization(layer, "weight", through)


def _along_the_sphere(problem: Problem, rate: float) -> Step:
    """Each column's gradient loses its radial part, and the columns are normalised afterwards."""
    (atoms,) = problem.held()
    atoms.register_hook(
        lambda slope: slope - atoms.data * torch.linalg.vecdot(slope, atoms.data, dim=0)
    )
    return start_adam(problem, rate)


def _riemannian(problem: Problem, rate: float) -> Step:
    import geoopt

    def transpose(layer: nn.Module, _: object) -> None:
        """geoopt's Stiefel manifold is one of tall matrices."""
        layer.tall = geoopt.ManifoldParameter(
            layer.weight.data.T.contiguous(), geoopt.EuclideanStiefel()
        )
        del layer.weight
        layer.forward = lambda x: torch.addmm(layer.bias, x, layer.tall)

    problem = _rewritten(problem, transpose)
    return descend(
        problem, rate, geoopt.optim.RiemannianAdam(problem.model.parameters(), stabilize=100)
    )


TANGENT = Peer("Adam along the sphere", _along_the_sphere, {}, 0.01)
RIEMANNIAN = Peer("geoopt's Riemannian Adam", _riemannian, {}, 1.0, "geoopt")
SPECTRAL_NORM = _adam_on("spectral_norm", 0.002, lambda m, _: parametrizations.spectral_norm(m))
ORTHOGONAL = _adam_on("torch's orthogonal", 0.002, lambda m, _: parametrizations.orthogonal(m))
SOFTPLUS = _adam_on(
    "a softplus", 0.2, _keeping_signs(functional.softplus, lambda w: w.expm1().log())
)
EXPONENTIAL = _adam_on("an exponential", 0.1, _keeping_signs(torch.exp, torch.log))
ABSOLUTE = _adam_on("an absolute value", 0.02, _keeping_signs(torch.abs, torch.clone))
RECTIFIED = _adam_on("a ReLU", 0.02, _keeping_signs(torch.relu, torch.clone))
TANH = _adam_on("a tanh", 0.1, _squashed)
PRUNE = _adam_on(
    "torch's prune", 0.01, lambda m, box: prune.custom_from_mask(m, "weight", box.upper > 0)
)
