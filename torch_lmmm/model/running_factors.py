"""K-FAC factors for one tensor, averaged over batches, and solves with them.

They come from Jᵀv alone, for noise vectors v. So they need not know how the tensor is used, and
serve tied, recurrent and parametrized weights as they do a linear layer's.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor

from ..tuning import TUNED
from .kronecker import Factors, decompose_inputs, first_sketch, psd_eigh
from .moments import Moments, of_probe

Solve = Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class RunningFactors:
    """The tensor is seen as a matrix with a row for each output. Both factors have a mean of 1."""

    rows: int
    is_transposed: bool
    moments: Moments | None = None
    factors: Factors | None = None

    @staticmethod
    def of(parameter: Tensor, is_transposed: bool) -> "RunningFactors":
        shape = list(parameter.shape) or [1]
        while len(shape) > 2 and shape[0] == 1:  # As in a table of positions that broadcasts.
            del shape[0]
        return RunningFactors(shape[is_transposed], is_transposed)

    @staticmethod
    def from_plain(data: dict[str, Any]) -> "RunningFactors":
        moments, factors = Moments(**data["moments"]), Factors(**data["factors"])
        return replace(RunningFactors(**data), moments=moments, factors=factors)

    def matrix(self, entries: Tensor) -> Tensor:
        return entries.view(-1, self.rows).T if self.is_transposed else entries.view(self.rows, -1)

    def observe(self, probe: Tensor, weight: float, decomposes: bool) -> "RunningFactors":
        """With one more Jᵀv, scaled to a mean square of 1, in the running means."""
        matrix = self.matrix(probe)
        columns, sketch = matrix.shape[1], None
        if columns > TUNED.running_full_side:
            sketch = (
                self.factors.input_vectors
                if self.factors
                else first_sketch(probe, columns, TUNED.running_rank)
            )
        moments = of_probe(
            matrix, sketch, diagonal=self.rows > TUNED.running_full_side or columns == 1
        )
        if self.moments:
            pairs = zip(vars(self.moments).values(), vars(moments).values(), strict=True)
            moments = Moments(*(old.lerp(new, weight) for old, new in pairs))
        if not decomposes:
            return replace(self, moments=moments)
        values, vectors = decompose_inputs(moments, sketch)
        outputs = (moments.outputs, None) if moments.outputs.ndim < 2 else psd_eigh(moments.outputs)
        if sketch is not None:  # The eigenvectors are the next sketch, as in subspace iteration.
            moments = replace(moments, inputs=vectors * values[:-1])
        return replace(self, moments=moments, factors=Factors(values, vectors, *outputs))


class Inverses:
    """Each tensor's (G ⊗ A + shift)⁻¹, kept for as long as its factors last."""

    def __init__(self) -> None:
        self._known: dict[int, tuple[Factors, float, Solve]] = {}

    def of(self, index: int, all_factors: dict[int, RunningFactors], shift: float) -> Solve:
        running, known = all_factors[index], self._known.get(index)
        assert running.factors
        if known is None or known[0] is not running.factors or known[1] != shift:
            known = self._known[index] = running.factors, shift, _inverse(running.factors, shift)
        solve = known[2]

        def on_entries(entries: Tensor) -> Tensor:
            result = solve(running.matrix(entries))
            return (result.T if running.is_transposed else result).reshape(-1)

        return on_entries


def _inverse(factors: Factors, shift: float) -> Solve:
    inputs = (factors.input_values + TUNED.running_ridge) ** TUNED.running_power
    outputs = (factors.output_values[:, None] + TUNED.running_ridge) ** TUNED.running_power
    if (vectors := factors.output_vectors) is None:
        return _by_rows(factors, inputs, outputs, shift)
    if shift:
        rotated = _by_rows(factors, inputs, outputs, shift)
        return lambda matrix: vectors @ rotated(vectors.T @ matrix)
    # Without a shift, each side has an inverse of its own, which saves a product.
    left, right = vectors @ (vectors.T / outputs), _by_rows(factors, inputs, outputs[:1] ** 0, 0)
    return lambda matrix: left @ right(matrix)


def _by_rows(factors: Factors, inputs: Tensor, outputs: Tensor, shift: float) -> Solve:
    """For a diagonal G."""
    basis, weights = factors.input_vectors, 1 / (outputs * inputs + shift)
    weights, tail = weights[:, :-1].contiguous(), weights[:, -1:].contiguous()
    if len(basis) == 1:
        return lambda matrix: matrix * weights
    if factors.has_tail:
        weights = weights - tail
        return lambda matrix: ((matrix @ basis).mul_(weights) @ basis.T).addcmul_(matrix, tail)
    if shift:
        return lambda matrix: (matrix @ basis).mul_(weights) @ basis.T
    right = (basis / inputs[:-1]) @ basis.T
    return lambda matrix: (matrix @ right).div_(outputs)
