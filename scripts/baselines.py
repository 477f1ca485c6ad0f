"""The methods that the paper compares with, with the constants of its Section 7.2.

Each is a generator that yields the point after every iteration. They share the products of
torch-lmmm, so that times compare algorithms and not differentiation.
"""

import math
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from problems import Instance
from torch_lmmm import LMMM
from torch_lmmm.closure.routes import FuncGraph
from torch_lmmm.closure.tracer import Care
from torch_lmmm.core.deadline import Deadline
from torch_lmmm.jacobian.basis import Basis
from torch_lmmm.jacobian.rows import by_products

_SHORTEST = 1e-30  # A line search gives up below this length.


class Oracle:
    """F, its products and the projection on flat vectors, with a count of each."""

    def __init__(self, instance: Instance) -> None:
        self._closure = instance.closure
        optimizer = LMMM(instance.parameters, projection=instance.projection)
        self._feasible = optimizer._describe(instance.closure).feasible
        self.layout = self._feasible.layout
        self.start = self.layout.read()
        self.evaluations = self.products = self.projections = 0

    def loss(self, x: Tensor) -> float:
        self.evaluations += 1
        self.layout.write(x)
        return 0.5 * float(self._closure().square().sum())

    def linearize(self, x: Tensor) -> tuple[FuncGraph, Tensor]:
        """The graph, which holds until the next call of `loss`, and the gradient."""
        self.evaluations += 1
        self.products += 1
        self.layout.write(x)
        graph = FuncGraph(self._closure, self.layout, Care())
        return graph, graph.vjp(graph.residual)

    def project(self, x: Tensor) -> Tensor:
        self.projections += 1
        return self._feasible.project(x)

    def stationarity(self, x: Tensor) -> float:
        """The gradient mapping with η = 1e8, as in the paper's tables. It is not counted."""
        self.layout.write(x)
        graph = FuncGraph(self._closure, self.layout, Care())
        return 1e8 * float((x - self._feasible.project(x - graph.vjp(graph.residual) / 1e8)).norm())


def solve_by_apg(
    oracle: Oracle, x: Tensor, damping: Callable[[float], float], eta: float, goal: float = 0.0
) -> tuple[Tensor, float, float, Tensor]:
    """100 iterations of APG at most. Returns the point, the model's value, η and ∇f(x)."""
    graph, gradient = oracle.linearize(x)
    weight, value = max(damping(graph.norm), 1e-300), 0.5 * graph.norm**2
    eta, last_theta, iterations = max(eta, weight), 1.0, 0
    # Rows: a point, and the model's gradient there. Both extrapolate alike.
    now = before = torch.stack([x, gradient])
    while iterations < 100 and eta < math.inf:
        theta = math.sqrt(weight / eta)
        y, slope = now + theta * (1 - last_theta) / (last_theta * (1 + theta)) * (now - before)
        move = oracle.project(y - slope / eta) - y
        image = graph.repeated_jvp(move)
        oracle.products += 1
        length_square = float(move.dot(move))
        bend = float(image.dot(image)) + weight * length_square
        change = float(slope.dot(move) + (y - now[0]).dot(slope + now[1]) / 2) + bend / 2
        if bend > eta * length_square:
            eta *= 2
        elif change > 0:
            if before is now:
                break
            before, last_theta = now, 1.0
        else:
            oracle.products += 1
            new = torch.stack([y + move, slope + graph.repeated_vjp(image) + weight * move])
            before, now, last_theta, value = now, new, theta, value + change
            iterations += 1
            if eta * math.sqrt(length_square) <= 1e-9 or value <= goal:
                break
            eta = max(0.9 * eta, weight)
    return now[0], value, eta, gradient


def projected_gradient(oracle: Oracle) -> Iterator[Tensor]:
    x, eta = oracle.start, 1.0
    while True:
        graph, gradient = oracle.linearize(x)
        while True:
            move = oracle.project(x - gradient / eta) - x
            bound = 0.5 * graph.norm**2 + float(gradient.dot(move) + eta / 2 * move.dot(move))
            if oracle.loss(x + move) <= bound or eta > 1 / _SHORTEST:
                break
            eta *= 2
        x, eta = x + move, 0.9 * eta
        yield x


def _with_gradient_fallback(oracle: Oracle, power: int) -> Iterator[Tensor]:
    x, eta = oracle.start, 1.0
    loss = oracle.loss(x)
    while True:
        trial, _, eta, gradient = solve_by_apg(oracle, x, lambda size: 1e-4 * size**power, eta)
        if not (new := oracle.loss(trial)) <= 0.99995**2 * loss:
            length = 1.0
            while True:
                trial = oracle.project(x - length * gradient)
                new = oracle.loss(trial)
                if new <= loss + 1e-4 * float(gradient.dot(trial - x)) or length < _SHORTEST:
                    break
                length *= 0.9
        x, loss = trial, new
        yield x


def fan(oracle: Oracle) -> Iterator[Tensor]:
    return _with_gradient_fallback(oracle, 1)


def kyf(oracle: Oracle) -> Iterator[Tensor]:
    return _with_gradient_fallback(oracle, 2)


def facchinei(oracle: Oracle) -> Iterator[Tensor]:
    x, eta, gamma = oracle.start, 1.0, 1.0
    while True:
        square = 2 * oracle.loss(x)
        goal = 0.5 * (gamma * square) ** 2
        x, value, eta, _ = solve_by_apg(oracle, x, lambda size: size**2, eta, goal)
        if value > goal:
            gamma = 2 * math.sqrt(2 * value) / square
        yield x


def ggo(oracle: Oracle) -> Iterator[Tensor]:
    x = oracle.start
    while True:
        graph, gradient = oracle.linearize(x)
        jacobian = by_products(graph, Basis(graph.layout), Deadline()).matrix
        stacked = torch.cat([jacobian[jacobian.any(1)], torch.full_like(x, graph.norm).diag()])
        triangle = torch.linalg.qr(stacked, mode="r").R
        free_step = -torch.cholesky_solve(gradient[:, None], triangle, upper=True)[:, 0]
        direction = oracle.project(x + free_step) - x
        slope, size = gradient.dot(direction), direction.norm()
        if abs(slope) > 1e-4 * size**2 and 1e-2 <= size / gradient.norm() <= 1e10:
            direction *= -slope.sign()
        else:
            direction = oracle.project(x - gradient) - x
        length, slope = 1.0, float(gradient.dot(direction))
        while (
            oracle.loss(x + length * direction) > 0.5 * graph.norm**2 + 1e-3 * length * slope
            and length > _SHORTEST
        ):
            length /= 2
        x = x + length * direction
        yield x


BASELINES = {"Fan": fan, "KYF": kyf, "Facchinei": facchinei, "GGO": ggo, "PG": projected_gradient}
