"""A block-diagonal stand-in K for the model's Hessian, and feasible steps in its metric."""

from typing import Any

import torch
from torch import Tensor

from ...core.admm import iterate
from ..model import Factors, Form, Layer, QuadraticModel, factors_of
from ..tuning import TUNED


class Preconditioner:
    """K-FAC blocks for the layers, and a diagonal for all other parameters."""

    def __init__(self, model: QuadraticModel, memory: dict[str, Any], damps_outputs: bool) -> None:
        """`memory` holds the K-FAC factors, and takes ADMM's multipliers."""
        self._model, self._memory, self._damps_outputs = model, memory, damps_outputs
        covered = {member for layer in model.layers for member in layer.members}
        spans = model.set.layout.spans
        self._others = [span for index, span in enumerate(spans) if index not in covered]
        self._blocks = [
            _LayerBlock(model, layer, factors_of(layer, memory, model.rows), damps_outputs)
            for layer in model.layers
        ]
        self._constraints = [c for c in model.set.constraints if c.members[0] not in covered]
        self._diagonal = self._smoothed(memory["diagonal"]) if self._others else None
        self._damping = 0.0

    def _smoothed(self, squares: Tensor) -> Tensor:
        diagonal = squares.nan_to_num(0, 0, 0)
        for span in self._others:
            diagonal[span] += diagonal[span].mean()
        diagonal += 0 if self._model.penalty is None else self._model.penalty
        # Only in a uniform metric is a set's Euclidean projection the right one.
        for constraint in self._constraints:
            diagonal[constraint.span] = diagonal[constraint.span].mean()
        return diagonal

    def set_damping(self, damping: float) -> None:
        self._damping = damping
        for block in self._blocks:
            block.set_damping(damping)

    def metric(self, u: Tensor) -> Tensor:
        """Du, for the damping term ½λ uᵀDu. It adds each layer's change of output to ‖u‖²."""
        if not self._damps_outputs:
            return u
        result = u.clone() if self._others else torch.empty_like(u)
        for block in self._blocks:
            block.scatter(block.metric(block.gather(u)), result)
        return result

    def solve(self, gradient: Tensor) -> Tensor:
        """K⁻¹r."""
        result = self._solve_diagonal(gradient)
        for block in self._blocks:
            block.scatter(block.solve(block.gather(gradient)), result)
        return result

    def descend(self, step: Tensor, gradient: Tensor | None) -> Tensor:
        """A feasible z that roughly minimises r·(z − u) + ½(z − u)ᵀK(z − u).

        Without a gradient r, that is the projection of u in the metric K.
        """
        result = step.clone() if gradient is None else step - self._solve_diagonal(gradient)
        if self._others and self._model.steps.bounds is not None:
            result.clamp_(*self._model.steps.bounds)
        for constraint in self._constraints:
            result[constraint.span] = self._model.steps.project_onto(
                constraint, result[constraint.span]
            )
        for block in self._blocks:
            if not block.is_constrained and gradient is None:
                continue
            target = block.gather(step)
            if gradient is not None:
                target = target - block.solve(block.gather(gradient))
            if block.is_constrained:
                target = self._project(block, target, remember=gradient is not None)
            block.scatter(target, result)
        return result

    def _project(self, block: "_LayerBlock", target: Tensor, remember: bool) -> Tensor:
        """Project in the metric K by ADMM, from K's solves and Euclidean projections."""
        key, unit = f"{block.layer.weight}.multipliers", self._model.steps.unit
        last = self._memory.get(key) if remember else None
        feasible = block.project(target)
        if last is None or last.shape != target.shape:
            dual = torch.zeros_like(target)
        else:
            dual = last / (block.penalty * unit)
        feasible, dual = iterate(
            feasible,
            dual,
            lambda v: target + block.blend(v - target),
            block.project,
            TUNED.admm_iterations,
        )
        if remember:
            self._memory[key] = dual * (block.penalty * unit)
        return feasible

    def _solve_diagonal(self, gradient: Tensor) -> Tensor:
        if self._diagonal is None:
            return torch.zeros_like(gradient)
        return gradient / (self._diagonal + self._damping)


class _LayerBlock:
    """A layer's stretch of the vector as one matrix, with K = G ⊗ A + λD acting on it."""

    def __init__(
        self, model: QuadraticModel, layer: Layer, factors: Factors, damps_outputs: bool
    ) -> None:
        """Unless it `damps_outputs`, D is the identity."""
        self.layer = layer
        self._model = model
        self._factors, self._is_transposed = factors, layer.form is Form.TRANSPOSED
        self._spans = [model.set.layout.spans[member] for member in layer.members]
        self._constraints = {
            position: constraint
            for position, member in enumerate(layer.members)
            for constraint in model.set.constraints
            if member in constraint.members
        }
        self._bounds = None
        if model.steps.bounds is not None and not model.set.bounded.isdisjoint(layer.members):
            self._bounds = [self.gather(bound) for bound in model.steps.bounds]
        self.is_constrained = bool(self._bounds or self._constraints)
        values = factors.input_values
        spare = layer.columns - (len(values) - 1)
        # The largest eigenvalue, mostly that of the mean input, would swamp the others.
        mean = (values[:-2].sum() + spare * values[-1]) / layer.columns
        ridge = TUNED.constrained_ridge if self.is_constrained else TUNED.input_ridge
        ridge = ridge if model.is_network or not layer.follows_parameters else TUNED.product_ridge
        self._curvatures = factors.output_values[:, None] * (values + ridge * mean)
        is_light = layer.is_output_layer and model.normalises and damps_outputs
        weight = TUNED.output_layer_damping if is_light else 1.0
        self._curvatures *= weight
        if model.penalty is not None:
            self._curvatures += model.penalty[self._spans[0].start]
        self._metric_values, self._damps_by_output = torch.ones_like(values)[None], False
        if damps_outputs and TUNED.damps_outputs and layer.form is not Form.PROBED:
            self._metric_values = ((TUNED.input_floor if model.set.is_free else 1) + values)[None]
            if model.set.is_free and factors.output_vectors is not None:
                outputs, self._damps_by_output = factors.output_values, True
                self._metric_values = (
                    self._metric_values * (1 + (outputs / outputs.mean()).nan_to_num(0))[:, None]
                )
        self._metric_values = self._metric_values * weight
        self._metric = self._spectrum(self._metric_values)

    def gather(self, vector: Tensor) -> Tensor:
        parts = self._parts(vector)
        return parts[0] if len(parts) == 1 else torch.cat(parts, 1)

    def scatter(self, matrix: Tensor, vector: Tensor) -> None:
        for target, part in zip(self._parts(vector), self._split(matrix), strict=True):
            target.copy_(part)

    def _parts(self, vector: Tensor) -> list[Tensor]:
        """Views of the weight and the bias, with a row for each output."""
        weight, *bias = (vector[span] for span in self._spans)
        rows = self.layer.rows
        matrix = weight.view(-1, rows).T if self._is_transposed else weight.view(rows, -1)
        return [matrix, *(column[:, None] for column in bias)]

    def _split(self, matrix: Tensor) -> list[Tensor]:
        return [matrix] if self.layer.bias is None else [matrix[:, :-1], matrix[:, -1:]]

    def set_damping(self, damping: float) -> None:
        values = self._curvatures + damping * self._metric_values
        self._inverse = self._spectrum(values.reciprocal())
        if not self.is_constrained:
            return
        # ADMM is fastest with a penalty in the middle of the spectrum. It may differ from row to
        # row only where neither G nor the set ties the rows together.
        logs = values[:, :-1].log()
        by_row = self._factors.output_vectors is None and all(
            constraint.splits_along(0) and not self._is_transposed
            for constraint in self._constraints.values()
        )
        self.penalty = (logs.mean(1, keepdim=True) if by_row else logs.mean()).exp()
        self._blend = self._spectrum(self.penalty / (values + self.penalty))

    def solve(self, matrix: Tensor) -> Tensor:
        return self._apply(self._inverse, matrix)

    def blend(self, matrix: Tensor) -> Tensor:
        """ρ(K + ρ)⁻¹, for the penalty ρ."""
        return self._apply(self._blend, matrix)

    def metric(self, matrix: Tensor) -> Tensor:
        return (self._apply if self._damps_by_output else self._apply_inputs)(self._metric, matrix)

    def _spectrum(self, values: Tensor) -> tuple[Tensor, Tensor | None]:
        """Split eigenvalues into the tail's, and what the kept eigenvectors add to that."""
        if not self._factors.has_tail:
            return values[:, :-1], None
        return values[:, :-1] - values[:, -1:], values[:, -1:]

    def _apply(self, spectrum: tuple[Tensor, Tensor | None], matrix: Tensor) -> Tensor:
        vectors = self._factors.output_vectors
        if vectors is None:
            return self._apply_inputs(spectrum, matrix)
        return vectors @ self._apply_inputs(spectrum, vectors.T @ matrix)

    def _apply_inputs(self, spectrum: tuple[Tensor, Tensor | None], matrix: Tensor) -> Tensor:
        (values, tail), vectors = spectrum, self._factors.input_vectors
        result = (matrix @ vectors).mul_(values) @ vectors.T
        return result if tail is None else result.addcmul_(matrix, tail)

    def project(self, matrix: Tensor) -> Tensor:
        matrix = matrix.clamp(*self._bounds) if self._bounds else matrix.clone()
        for position, constraint in self._constraints.items():
            part = self._split(matrix)[position]
            part = part.T if self._is_transposed else part
            part.copy_(
                self._model.steps.project_onto(constraint, part.reshape(-1)).view(part.shape)
            )
        return matrix
