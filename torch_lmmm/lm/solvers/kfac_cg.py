"""Preconditioned conjugate gradients for networks, in a form that any convex set fits.

Each iteration takes a feasible step in the preconditioner's metric, and then minimises the exact
model over all such steps so far, and the previous outer step. Without constraints that is their
span, as in conjugate gradients; with constraints it is their convex hull, which stays feasible.
A rejected trial is solved again in the same subspace, with no new product.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ...core.numerics import on_device
from ..model import Need, Polytope, Program, Step
from ..tuning import TUNED
from .conjugate_gradient import ConjugateGradient, Progress
from .preconditioner import Preconditioner


class KfacCG(ConjugateGradient):
    damping_rule = TUNED.subspace_damping

    def prepare(self) -> None:
        model = self.model
        self.memory = model.kronecker_factors(self.memory, self.history.age, self.history.steps)
        is_minibatch = self.settings.is_minibatch  # On these, plain damping generalises better.
        self._preconditioner = Preconditioner(model, self.memory, damps_outputs=not is_minibatch)
        self._convex, self._count = not model.set.is_free, 0
        if self._convex:
            self.damping_rule = TUNED.constrained_subspace_damping
        is_slow = self.history.previous.relative_reduction <= TUNED.relax_batches_below
        if model.allows_relaxed_test and (is_slow or not is_minibatch):
            self.gain_ratio_threshold = TUNED.relaxed_gain_ratio
        if is_minibatch and not self.settings.max_iterations:
            self.max_iterations = TUNED.max_directions
        self._limit = min(TUNED.max_directions, self.max_iterations)
        self._directions, self._products, self._metrics = model.gradient.new_empty(
            3, TUNED.max_directions, len(model.gradient)
        )
        self._last_product: Callable[[], Tensor] | None = None
        # Inner products with g, H and D.
        self._slopes = torch.zeros(TUNED.max_directions, dtype=torch.float64, device="cpu")
        self._hessian, self._metric = self._slopes.new_zeros(
            2, TUNED.max_directions, TUNED.max_directions
        )
        self._built_for = math.inf

    def metric(self, u: Tensor) -> Tensor:
        return self._preconditioner.metric(u)

    def solve(self, damping: float) -> Step:
        if self._count and self._built_for <= damping <= TUNED.reuse_range * self._built_for:
            return self._combine(damping, iterations=0)[0]
        self._count, self._built_for, self._last_product = 0, damping, None
        model, preconditioner = self.model, self._preconditioner
        preconditioner.set_damping(damping)
        if self.history.previous.move is not None and self.max_iterations > 1:
            previous = (
                model.steps.from_parameters(self.history.previous.move) * TUNED.momentum_reach
            )
            self._add(preconditioner.descend(previous, None))
        step, weights = self._combine(damping, self._count)
        done = False
        while not done and self._count < self._limit:
            gradient = self._with_ramped_penalty(self._gradient(weights, damping))
            reduction = step.predicted_reduction
            if not self._add(
                preconditioner.descend(step.direction, gradient)
                if self._convex
                else preconditioner.solve(gradient)
            ):
                return step
            step, weights = self._combine(damping, self._count)
            done = self._count >= TUNED.min_directions and self.has_levelled_off(
                self._count, step.predicted_reduction - reduction, step.predicted_reduction
            )
        if model.set.has_faces and self._needs_more(step, done):
            progress = Progress(
                step.direction, self._gradient(weights, damping), step.predicted_reduction
            )
            progress.iterations = self._count
            self._built_for = math.inf
            return self.refine(progress, damping, preconditioner.solve)
        return step

    def _with_ramped_penalty(self, gradient: Tensor) -> Tensor:
        """Without most of the penalty's pull, while a constrained network is young.

        It lingers on a plateau where the data hardly hold its weights, and the penalty would take
        them all to 0, which is a local minimum. Only the directions change, not the model.
        """
        model, age = self.model, self.history.age
        is_at_risk = model.is_network and not model.allows_relaxed_test and age < TUNED.penalty_ramp
        if model.penalty is None or not is_at_risk:
            return gradient
        share = 1 - (age / TUNED.penalty_ramp) ** 2
        return gradient.addcmul(model.penalty, model.steps.origin, value=share)

    def _needs_more(self, step: Step, done: bool) -> bool:
        share = step.predicted_reduction / self.model.loss
        return (share < TUNED.refine_below and (self._convex or not done)) or (
            share > TUNED.refine_above and not done
        )

    def _add(self, direction: Tensor) -> bool:
        """Take a direction into the subspace, unless something about it is not finite."""
        count = self._count
        need = Need.YES if count + 1 < TUNED.min_directions else Need.MAYBE
        curvature = self.model.curvature(direction, need if count + 1 < self._limit else Need.NO)
        self._finish_product()
        self._directions[count], self._metrics[count] = direction, self.metric(direction)
        terms = [
            self.model.gradient.dot(direction).view(1),
            self._products[:count] @ direction,
            curvature.value.view(1),
            self._metrics[: count + 1] @ direction,
        ]
        numbers = torch.cat(terms).tolist()
        if not math.isfinite(sum(numbers)):
            return False
        hessian_row, metric_row = self._slopes.new_tensor(numbers[1:]).view(2, -1)
        self._slopes[count] = numbers[0]
        self._hessian[count, : count + 1] = self._hessian[: count + 1, count] = hessian_row
        self._metric[count, : count + 1] = self._metric[: count + 1, count] = metric_row
        self._count, self._last_product = count + 1, curvature.product
        return True

    def _finish_product(self) -> None:
        """Jᵀ(Ju) is put off, because the last direction never needs it."""
        if self._last_product is not None:
            self._products[self._count - 1], self._last_product = self._last_product(), None

    def _gradient(self, weights: Tensor, damping: float) -> Tensor:
        self._finish_product()
        gradient = self.model.gradient.addmv(self._products[: self._count].T, weights)
        return gradient.addmv_(self._metrics[: self._count].T, weights, alpha=damping)

    def _combine(self, damping: float, iterations: int) -> tuple[Step, Tensor]:
        count = self._count
        slopes, metric = self._slopes[:count], self._metric[:count, :count]
        matrix = self._hessian[:count, :count] + damping * metric
        weights = slopes
        if count:
            weights = best_weights(slopes, matrix, self._convex, self.model.eps)
        reduction = -float(weights.dot(slopes + 0.5 * matrix @ weights))
        length_square = float(weights.dot(metric @ weights))
        weights = on_device(weights.tolist(), self.model.gradient)
        step = Step(weights @ self._directions[:count], reduction, length_square, iterations)
        return step, weights


# The best combination of a few directions: a tiny quadratic problem, solved on the host.


def best_weights(slopes: Tensor, matrix: Tensor, convex: bool, eps: float) -> Tensor:
    """Minimise b·w + ½wᵀBw; if `convex`, over w ≥ 0 with Σw ≤ 1. B's entries are good to `eps`."""
    sizes = matrix.diagonal().clamp(min=torch.finfo(matrix.dtype).tiny).sqrt()
    values, vectors = torch.linalg.eigh(matrix / sizes / sizes[:, None])
    # Directions that differ by rounding alone must not be played off against each other.
    values = values.clamp(min=10 * eps)
    weights = -(vectors @ ((slopes / sizes) @ vectors / values)) / sizes
    if not convex or (weights.min() >= 0 and weights.sum() <= 1):
        return weights
    # With the origin as one more vertex, and w = v / Σv, this is the problem: minimise
    # ½vᵀQv + ½(Σv − 1)² over v ≥ 0, where Q holds products of the vertices' offsets from the
    # free minimiser.
    depth = float(-slopes.dot(weights))
    offsets = torch.cat([torch.ones_like(sizes).diag(), torch.zeros_like(sizes)[None]]) - weights
    roots = (offsets * sizes) @ vectors * values.sqrt()
    zeros = roots.new_zeros(len(roots))
    problem = _Homogeneous(roots @ roots.T / depth + 1)
    shares, _ = Program(problem, Polytope.of_bounds(zeros, zeros + math.inf)).minimize()
    return shares[:-1] / shares.sum()


@dataclass(frozen=True)
class _Homogeneous:
    """½vᵀQv − Σv."""

    matrix: Tensor

    def gradient(self, u: Tensor) -> Tensor:
        return self.matrix @ u - 1

    def newton_step(self, u: Tensor, free: Tensor, normals: Tensor | None = None) -> Tensor:
        matrix = self.matrix * (free & free[:, None])
        matrix.diagonal().mul_(1 + 1e-13).add_(~free)
        return torch.linalg.solve(matrix, -self.gradient(u) * free)
