"""Rewrites closures, so that their constraints on outputs become rows of the residual."""

import functools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..closure.residual import Closure, ClosureError, Hinged, flat_terms, tensors_in
from ..closure.routes import Graph
from ..core.numerics import noise, norm
from ..lm.model.linearization import Linearization
from ..outputs import OutputConstraint, leaves_of
from ..records import loss_of
from .problem import Problem
from .stepper import Stepper

_PROBES = 8  # They give each row's scale to within a factor of two.
Terms = Callable[[int, list[Tensor], list[OutputConstraint]], list[Tensor]]


class Outputs:
    """Vectors here have an entry for each entry of each constraint, in the order of return."""

    def __init__(self, stepper: Stepper) -> None:
        self._stepper = stepper
        self._found: dict[int, list[tuple[str, torch.Size]]] = {}  # By the closure's index.

    @property
    def constraints(self) -> list[list[Any]]:
        """Each one's closure, name and shape."""
        return [[k, name, [*shape]] for k, found in self._found.items() for name, shape in found]

    def shaped(self, vector: Tensor) -> tuple[Tensor, ...]:
        shapes = [shape for *_, shape in self.constraints]
        parts = vector.split([math.prod(shape) for shape in shapes])
        return tuple(part.view(shape) for part, shape in zip(parts, shapes, strict=True))

    def floor(self, like: Tensor) -> Tensor:
        """0 for an inequality, whose row counts only above that."""
        floor = torch.zeros_like(like)
        for part, (_, name, _) in zip(self.shaped(floor), self.constraints, strict=True):
            part.fill_(-math.inf if name == "equal_to" else 0)
        return floor

    def name(self, values: Tensor) -> str:
        """Of the entry with the largest value."""
        parts = enumerate(self.shaped(values))
        index, part = max(parts, key=lambda pair: float(pair[1].max()))
        entry = [int(place) for place in (part == part.max()).nonzero()[0]]
        return f"constraint {index}, {self.constraints[index][1]}" + f", at {entry}" * bool(entry)

    def read(self, problem: Problem) -> tuple[float, Tensor]:
        """The loss and the excess."""
        self._blocks = self._stepper.residuals(self._plain(problem, is_checked=True))
        residual, excess, _ = self._apart(self._blocks)
        point = problem.feasible.layout.read()
        ridge = 0.0 if problem.penalty is None else norm(problem.penalty.sqrt() * point)
        lasso = float(problem.feasible.lasso_at(point))
        return loss_of(math.hypot(norm(residual), ridge)) + lasso, excess

    def scales(self, problem: Problem, least: Tensor) -> dict[str, Any]:
        """Of F and of each entry: its size, and its move as the parameters move by their sizes."""

        def look(at: Linearization) -> dict[str, Any]:
            sizes, blocks = at.point.hypot(least), list[Tensor]()

            def add(_: object, graph: Graph, __: int) -> Tensor:
                moves = [graph.jvp(sizes * noise(sizes, seed)) for seed in range(20, 20 + _PROBES)]
                moved = torch.stack(moves).nan_to_num(0, 0, 0).norm(dim=0) / _PROBES**0.5
                blocks.append(graph.residual.hypot(moved))
                return moved

            at.blocks.fold(add)
            residual, excess, limits = self._apart(blocks)
            ridge = norm(at.penalty.roots * sizes) if at.penalty else 0.0
            lasso = math.sqrt(at.feasible.lasso_at(sizes))
            size = math.hypot(norm(residual), ridge, lasso) or 1.0
            return {"size": size, "scale": excess.where(excess > 0, 1), "limit": limits}

        return self._stepper.inspect(self._plain(problem), look)

    def as_rows(
        self, problem: Problem, weight: Tensor, shift: Tensor, leash: float | None = None
    ) -> Problem:
        """With the rows weight·excess + shift, which an inequality cuts at 0.

        With a leash, F gives way to that multiple of its change since the last `read`.
        """
        blocks = self._blocks
        factors = list(zip(self.constraints, self.shaped(weight), self.shaped(shift), strict=True))

        def terms(index: int, residual: list[Tensor], found: list[OutputConstraint]) -> Hinged:
            own = (pair for (closure, *_), *pair in factors if closure == index)
            result = Hinged(residual)
            if leash is not None:
                parts = flat_terms(residual, weight.device)
                sizes = [len(part) for part in parts]
                anchors = blocks[index][: sum(sizes)].split(sizes) if parts else ()
                result[:] = [leash * (part - a) for part, a in zip(parts, anchors, strict=True)]
            for c, (w, s) in sorted(zip(found, own, strict=True), key=lambda p: -p[0].is_equality):
                result.append(torch.addcmul(s, w.clone(), c.excess.to(w)))  # Out of inference mode.
                result.rows += 0 if c.is_equality else c.excess.numel()
            return result

        return self._rewritten(problem, terms)

    def _plain(self, problem: Problem, is_checked: bool = False) -> Problem:
        def terms(_: int, residual: list[Tensor], found: list[OutputConstraint]) -> list[Tensor]:
            for c in found if is_checked else ():
                if not c.excess.requires_grad:
                    raise ClosureError(
                        f"The value of {c.name} depends on none of the optimizer's parameters. "
                        "Compute it from them inside the closure, without detach() or no_grad()."
                    )
            return [*residual, *(c.excess for c in found), *(c.limit for c in found)]

        return self._rewritten(problem, terms)

    def _apart(self, blocks: list[Tensor]) -> list[Tensor]:
        """What `_plain` has joined."""
        counts = [sum(shape.numel() for _, shape in found) for found in self._found.values()]
        pairs = zip(blocks, counts, strict=True)
        parts = (rows.split([len(rows) - 2 * count, count, count]) for rows, count in pairs)
        return [torch.cat(column) for column in zip(*parts, strict=True)]

    def _rewritten(self, problem: Problem, terms: Terms) -> Problem:
        def rewrite(index: int, closure: Closure) -> Closure:
            @functools.wraps(closure)
            def rows() -> list[Tensor]:
                leaves = list(leaves_of(closure()))
                found = [leaf for leaf in leaves if isinstance(leaf, OutputConstraint)]
                kinds = [(c.name, c.excess.shape) for c in found]
                if self._found.setdefault(index, kinds) != kinds:
                    raise ClosureError(
                        f"The closure's constraints have changed from {self._found[index]} to "
                        f"{kinds}. Return the same ones in each call, and give an entry that is "
                        "to be left out an infinite limit."
                    )
                rest = [leaf for leaf in leaves if not isinstance(leaf, OutputConstraint)]
                return terms(index, list(tensors_in(rest)), found)

            return rows

        closures = [rewrite(*pair) for pair in enumerate(problem.closures)]
        return replace(problem, closures=closures, is_lagrangian=True)
