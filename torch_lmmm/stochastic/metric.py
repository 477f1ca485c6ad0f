"""The metric K in which a step is steepest, learned from the gradients alone.

A metric serves a stack of tensors of one shape, as an array (tensors, rows, columns). For tensors
that a set holds, it solves with K + 1, and K is scaled to a typical eigenvalue of 1.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..core.numerics import decomposed, noise, widest_dtype
from .tuning import TUNED

Shape = Sequence[int]  # (rows, columns) of a matrix, or (entries,) of a vector.
Weight = Tensor | float  # For each tensor of the stack, or for all.


def decomposes_at(age: int) -> bool:
    return age.bit_count() <= 1 or age % TUNED.decomposition_period == 0


def norms(stack: Tensor) -> Tensor:
    return torch.linalg.vector_norm(stack, dim=(1, 2), keepdim=True)


@dataclass(frozen=True)
class Side:
    """A running second moment A of rows or columns, and A^½ as of its last decomposition.

    A long side keeps a few eigenvectors, and gives all other directions the value 1.
    """

    moment: Tensor  # A, or of a long side A times the eigenvectors.
    trace: Tensor  # Of a long side's A.
    vectors: Tensor
    values: Tensor  # Of A^½.
    inverse: Tensor  # A^−½. That of a long side is 1 + this times the transposed eigenvectors.

    @staticmethod
    def first(like: Tensor, size: int) -> "Side":
        ones = like.new_ones(len(like), 1, 1)
        if size <= TUNED.full_side:
            vectors = inverse = ones * like.new_ones(size).diag()
        else:
            sketch = noise(like.new_empty(size, TUNED.rank), seed=6)
            vectors = ones * decomposed(torch.linalg.qr, sketch)[0].contiguous()
            inverse = 0 * vectors
        return Side(0 * vectors, 0 * ones, vectors, torch.ones_like(vectors[:, :1]), inverse)

    @property
    def is_full(self) -> bool:
        return self.vectors.shape[1] == self.vectors.shape[2]

    def whiten_rows(self, v: Tensor) -> Tensor:
        product = v.bmm(self.inverse)
        return product if self.is_full else v.baddbmm(product, self.vectors.mT)

    def whiten_columns(self, v: Tensor) -> Tensor:
        product = self.inverse.mT.bmm(v)
        return product if self.is_full else v.baddbmm(self.vectors, product)

    def observe(self, rows: Tensor, weight: Weight) -> "Side":
        moment = rows.mT.bmm(rows if self.is_full else rows.bmm(self.vectors))
        trace = self.trace if self.is_full else self.trace.lerp(norms(rows).square(), weight)
        return Side(
            self.moment.lerp(moment, weight), trace, self.vectors, self.values, self.inverse
        )

    def decompose(self) -> "Side":
        size = self.moment.shape[1]
        if size == 1:
            return self
        trace = self.moment.diagonal(0, 1, 2).sum(1).view(-1, 1, 1) if self.is_full else self.trace
        mean = (trace / size).clamp(min=torch.finfo(trace.dtype).tiny)
        return self._in_full(mean) if self.is_full else self._by_nystrom(mean)

    def _in_full(self, mean: Tensor) -> "Side":
        matrix, ridge = self.moment / mean, TUNED.full_ridge
        matrix.diagonal(0, 1, 2).add_(ridge)
        # Dead units leave entries so small that LAPACK fails to converge on them.
        matrix = matrix.where(matrix.abs() > torch.finfo(mean.dtype).eps ** 2, 0)
        values, vectors = decomposed(torch.linalg.eigh, matrix)
        logs = values[:, None].clamp(min=ridge).log()
        values, vectors = (0.5 * (logs - logs.mean(2, True))).exp(), vectors.contiguous()
        return Side(self.moment, self.trace, vectors, values, (vectors / values).bmm(vectors.mT))

    def _by_nystrom(self, mean: Tensor) -> "Side":
        """A ≈ Y(ΩᵀY)⁻¹Yᵀ for Y = AΩ. With the last eigenvectors as Ω, it is subspace iteration."""
        (_, size, rank), ridge = self.moment.shape, TUNED.tail_ridge
        sketch = self.vectors.to(widest_dtype(mean.device))
        image = (self.moment / mean).to(sketch.dtype)
        # The shift keeps ΩᵀY positive definite, in spite of the rounding in Y.
        shift = ridge + 10 * torch.finfo(mean.dtype).eps * size
        image = image.add(sketch, alpha=shift)
        core = decomposed(torch.linalg.cholesky_ex, sketch.mT.bmm(image))[0]
        half = torch.linalg.solve_triangular(core.mT, image, upper=True, left=False)
        values, turn = decomposed(torch.linalg.eigh, half.mT.bmm(half))
        values = values[:, None].clamp(min=shift)
        vectors = half.bmm(turn * values.rsqrt()).to(mean.dtype)
        values = (values - shift).to(mean.dtype)
        tail = (size - values.sum(2, True)).clamp(min=0) / (size - rank)
        roots = ((values.maximum(tail) + ridge) / (tail + ridge)).sqrt()
        return Side(
            vectors * (mean * values), self.trace, vectors, roots, vectors * (1 / roots - 1)
        )


@dataclass(frozen=True)
class Kronecker:
    """K = (L ⊗ R)^½. Each is a moment of gradients whitened by the other, as in KL-Shampoo."""

    left: Side
    right: Side
    # If a set holds the tensors: (K + 1)⁻¹ in the eigenvectors of L, of R and of both. Each is what
    # the ones before it leave.
    weights: list[Tensor] | None

    @staticmethod
    def of(left: Side, right: Side, is_held: bool) -> "Kronecker":
        if not is_held:
            return Kronecker(left, right, None)
        rest = 0.0 if left.is_full or right.is_full else 0.5
        by_left = (1 / (left.values.mT + 1) - rest) * (not right.is_full)
        by_right = (1 / (right.values + 1) - rest) * (not left.is_full)
        by_both = 1 / (left.values.mT * right.values + 1) - by_left - by_right - rest
        return Kronecker(left, right, [by_left, by_right, by_both])

    def observe(self, gradient: Tensor, age: int, share: Weight) -> "Kronecker":
        if age >= TUNED.young_steps and age % TUNED.observation_period:
            return self
        weight = share * max(TUNED.new_weight, 2 / (age + 2))
        left = self.left.observe(self.right.whiten_rows(gradient).mT, weight)
        right = self.right.observe(self.left.whiten_columns(gradient), weight)
        if decomposes_at(age):
            return Kronecker.of(left.decompose(), right.decompose(), self.weights is not None)
        return Kronecker(left, right, self.weights)

    def solve(self, v: Tensor) -> Tensor:
        if self.weights is None:
            return self.right.whiten_rows(self.left.whiten_columns(v))
        (by_left, by_right, by_both), p, q = self.weights, self.left.vectors, self.right.vectors
        if self.right.is_full and not self.left.is_full:
            v = v.bmm(q)
            core = p.mT.bmm(v).mul_(by_both)
            return v.mul_(by_right).baddbmm_(p, core).bmm(q.mT)
        turned = p.mT.bmm(v)
        core = turned.bmm(q).mul_(by_both)
        turned = core.bmm(q.mT) if self.right.is_full else turned.mul_(by_left).baddbmm_(core, q.mT)
        if self.left.is_full:
            return p.bmm(turned)
        return v.baddbmm(p, turned, beta=0.5).baddbmm_(v.bmm(q).mul_(by_right), q.mT)


@dataclass(frozen=True)
class Diagonal:
    """For vectors, K is the root of each entry's mean square, as in Adam."""

    squares: Tensor
    is_held: bool

    def observe(self, gradient: Tensor, age: int, share: Weight) -> "Diagonal":
        weight = share * max(TUNED.slow_weight, 1 / (age + 1))
        return Diagonal(self.squares.lerp(gradient * gradient, weight), self.is_held)

    def solve(self, v: Tensor) -> Tensor:
        roots = self.squares.sqrt().clamp_(min=torch.finfo(v.dtype).tiny ** 0.5)
        return v / (roots.div_(roots.mean(2, True)).add_(1) if self.is_held else roots)


@dataclass(frozen=True)
class BlockDiagonal:
    """For the tensors under one `Joint` set, which lie side by side in one row."""

    blocks: list["Metric"]
    shapes: list[list[int]]

    def observe(self, gradient: Tensor, age: int, share: Weight) -> "BlockDiagonal":
        pairs = zip(self.blocks, self._split(gradient), strict=True)
        return replace(self, blocks=[block.observe(part, age, share) for block, part in pairs])

    def solve(self, v: Tensor) -> Tensor:
        pairs = zip(self.blocks, self._split(v), strict=True)
        return torch.cat([block.solve(part).view(1, 1, -1) for block, part in pairs], 2)

    def _split(self, v: Tensor) -> list[Tensor]:
        parts = v.split_with_sizes([torch.Size(shape).numel() for shape in self.shapes], 2)
        return [part.view(1, -1, s[-1]) for part, s in zip(parts, self.shapes, strict=True)]


Metric = Kronecker | Diagonal | BlockDiagonal


def first_metric(like: Tensor, shapes: Sequence[Shape], is_held: bool) -> Metric:
    """K = 1, for as many tensors as `like` stacks."""
    if len(shapes) > 1:
        return BlockDiagonal([first_metric(like, [s], True) for s in shapes], [*map(list, shapes)])
    if len(shape := shapes[0]) == 1:
        return Diagonal(like.new_zeros(len(like), 1, *shape), is_held)
    return Kronecker.of(Side.first(like, shape[0]), Side.first(like, shape[1]), is_held)
