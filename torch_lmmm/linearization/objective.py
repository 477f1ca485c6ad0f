"""A residual made of row blocks on one or more ranks, and its linearization at a point."""

import contextlib
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ..numerics import noise, norm, power_of_two, widest_dtype
from ..projections.feasible import FeasibleSet
from .journal import Journal
from .layers import Layer, layer_table, merge_layers
from .ranks import Ranks
from .residual import Closure, ClosureError
from .router import Router, holding
from .routes import Graph

_NOISE_MARGIN = 2.0  # A sum of rounding errors may exceed its root mean square by this much.


@dataclass
class Counts:
    """Passes over the whole residual that the method asked for. Audits are not among them."""

    evaluations: int = 0
    jvps: int = 0
    vjps: int = 0


@dataclass(frozen=True)
class Objective:
    closures: Sequence[Closure]
    feasible: FeasibleSet
    router: Router
    ranks: Ranks
    undisturbed: bool = False  # Whether the next step may start from this one's accepted trial.


@dataclass(frozen=True)
class Curvature:
    """‖Ju‖² as a 0-d tensor, and JᵀJu for those who go on to need it."""

    value: Tensor
    product: Callable[[], Tensor]


@dataclass(frozen=True)
class Trial:
    """The residual at another point. `change` is that of ½‖F‖², over unit²."""

    point: Tensor
    norm: float
    change: float
    graphs: tuple[Graph, Graph] | None  # Its own and its origin's, if a step can start from them.


@dataclass
class _Block:
    closure: Closure
    journal: Journal
    rows: int
    norm: float
    offset: int = 0


class Linearization:
    """F and J at the point that the parameters hold.

    A single closure's graph is kept. Row blocks are run again for each product, so that only one
    graph exists at a time. Values are in multiples of `unit`, a power of two near ‖F‖.
    """

    def __init__(self, objective: Objective, point: Tensor, known: Trial | None = None) -> None:
        graph = objective.router.resume(*known.graphs) if known and known.graphs else None
        self.objective = objective
        self.layout = objective.feasible.layout
        self.point = point
        self.counts = Counts(evaluations=int(graph is None), vjps=1)
        self.triangle: Tensor | None = None  # `triangular_factor` keeps its result here.
        self._blocks: list[_Block] = []
        self._graph: Graph | None = None
        self._anchor: Tensor | None = None  # Where J is taken, if not at the point.
        try:
            self._first_pass(graph)
            if not math.isfinite(norm(self.gradient)):
                self._step_off_singularity()
        except BaseException:
            self.undo()
            raise

    def _first_pass(self, graph: Graph | None) -> None:
        ranks, layout = self.objective.ranks, self.layout
        gradients = _ScaledSum(self.point)
        summaries = ranks.gather(
            lambda: self._evaluate_blocks(graph, gradients), 5 + 3 * len(layout.parameters)
        )
        norms, rows, tallest, eps, varies = zip(*(row[:5] for row in summaries), strict=True)
        if not sum(rows):
            raise ClosureError("The residual has no entries. Check the batch and any mask.")
        if not any(varies):
            raise ClosureError(
                "The residual depends on none of the optimizer's parameters. Compute it from them "
                "inside the closure, without detach() or torch.no_grad()."
            )
        self.norm = math.hypot(*norms)
        self.unit = power_of_two(self.norm, layout.dtype)
        self.rows = int(sum(rows))
        self.block_rows = int(max(tallest))
        self.eps = max(eps)
        self.layers: list[Layer] = merge_layers([row[5:] for row in summaries], layout)
        self.gradient = ranks.sum(lambda: gradients.over(self.unit), layout.size, layout.dtype)
        offset = int(sum(rows[: ranks.rank]))
        for block in self._blocks:
            block.offset, offset = offset, offset + block.rows

    def _evaluate_blocks(self, given: Graph | None, gradients: "_ScaledSum") -> list[float]:
        objective, single = self.objective, len(self.objective.closures) == 1
        eps, varies = self.layout.eps, False
        table = [0.0] * (3 * len(self.layout.parameters))
        for closure in objective.closures:
            graph = objective.router.linearize(
                closure, objective.feasible, self.point, given, single and objective.undisturbed
            )
            graph.trace.journal.redo()  # A checkpointed backward pass runs the forward again.
            size = graph.norm if single else _precise_norm(graph.residual)
            self._blocks.append(_Block(closure, graph.trace.journal, len(graph.residual), size))
            gradients.add(graph.gradient, graph.unit)
            eps = max(eps, graph.trace.eps)
            varies = varies or not graph.is_constant
            layer_table(graph.trace.layers, table)
            self._graph = graph if single else None
            del graph
        local_norm = math.hypot(*(block.norm for block in self._blocks))
        rows = [block.rows for block in self._blocks]
        return [local_norm, sum(rows), max(rows, default=0), eps, varies, *table]

    def _step_off_singularity(self) -> None:
        """Where a derivative is infinite, as for √x at 0, take J from a feasible point close by."""
        singular = ~self.gradient.isfinite()
        size = torch.where(self.point == 0, 1.0, 4 * self.point.abs())
        nudge = self.layout.eps * size * singular
        project = self.objective.feasible.project
        if self._graph is not None:
            self._blocks[0].norm, self._graph = _precise_norm(self._graph.residual), None
        for direction in nudge, -nudge:
            ahead = project(self.point + direction)
            blocked = ahead == self.point
            self._anchor = project(self.point + torch.where(blocked, -direction, direction))
            # An entry that equal bounds hold in place can only be differentiated outside them.
            self._anchor += direction * (self._anchor == self.point)
            self.counts.vjps += 1
            self.gradient = self.total(
                lambda graph, _: graph.vjp(graph.residual / self.unit), self.layout.size
            )
            if math.isfinite(norm(self.gradient)):
                return
        raise ClosureError(
            f"The derivative with respect to {self.layout.name(singular)} is NaN or infinite, here "
            "and close by. Usual causes: NaN in data that is masked only afterwards, sqrt or log "
            "in the unused branch of torch.where, and sqrt of an exact 0 (add a small constant)."
        )

    @property
    def loss(self) -> float:
        """½‖F‖² / unit²."""
        return 0.5 * (self.norm / self.unit) ** 2

    @property
    def graph(self) -> Graph | None:
        """The graph of the whole residual, if there is one."""
        return self._graph if self.objective.ranks.count == 1 else None

    def fold(self, update: Callable[[Tensor | None, Graph, int], Tensor]) -> Tensor | None:
        """Pass a running result over this rank's graphs, each with the number of its first row."""
        if self._graph is not None:
            return update(None, self._graph, self._blocks[0].offset)
        result = None
        for block in self._blocks:
            with self._reopened(block) as graph:
                result = update(result, graph, block.offset)
            del graph
        return result

    def total(self, part: Callable[[Graph, int], Tensor], size: int) -> Tensor:
        """The sum of a vector over all blocks and ranks."""

        def add(running: Tensor | None, graph: Graph, offset: int) -> Tensor:
            return part(graph, offset) if running is None else running + part(graph, offset)

        def local() -> Tensor:
            result = self.fold(add)
            return self.point.new_zeros(size) if result is None else result

        return self.objective.ranks.sum(local, size, self.layout.dtype)

    def _replay(self, block: _Block) -> contextlib.AbstractContextManager[Graph]:
        return self.objective.router.replay(block.closure, self.layout, block.journal, self._graph)

    @contextlib.contextmanager
    def _reopened(self, block: _Block) -> Iterator[Graph]:
        with self._replay(block) as graph:
            if self._anchor is None:
                yield graph
                return
        with (
            holding(self.layout, self._anchor, self.point),
            self._replay(block) as nearby,
        ):
            nearby.residual = graph.residual
            yield nearby

    def curvature(self, u: Tensor) -> Curvature:
        self.counts.jvps += 1
        if (whole := self.graph) is not None:
            image = whole.repeated_jvp(u)

            def product() -> Tensor:
                self.counts.vjps += 1
                return whole.repeated_vjp(image)

            return Curvature(image.dot(image).to(u.dtype), product)

        def both(graph: Graph, _: int) -> Tensor:
            image = graph.jvp(u)
            return torch.cat([graph.vjp(image), image.dot(image).to(u.dtype).view(1)])

        self.counts.vjps += 1
        joined = self.total(both, len(u) + 1)
        return Curvature(joined[-1], lambda: joined[:-1])

    def gradient_elsewhere(self, point: Tensor) -> Tensor:
        """JᵀF / unit at another point, with this step's random draw and buffers."""

        def local() -> Tensor:
            total = torch.zeros_like(point)
            with holding(self.layout, point, self.point):
                for block in self._blocks:
                    with self._replay(block) as graph:
                        total += graph.vjp(graph.residual / self.unit)
            return total

        return self.objective.ranks.sum(local, len(point), point.dtype)

    def probe(self, seed: int) -> Tensor:
        """Jᵀv for a noise vector v. An entry's expected square is that of its column's norm."""
        self.counts.vjps += 1
        return self.total(
            lambda graph, offset: graph.repeated_vjp(noise(graph.residual, seed, offset)),
            self.layout.size,
        )

    @cached_property
    def rounding_noise(self) -> float:
        """How far rounding can move the measured loss, over unit²."""
        # Moving each parameter by its last digit shows the size of the terms behind an entry of F.
        wobbles = [self.point * self.eps / self.unit * noise(self.point, seed) for seed in (4, 5)]

        def square(graph: Graph, _: int) -> Tensor:
            residual = graph.residual / self.unit
            moved = torch.hypot(*map(graph.jvp, wobbles))
            error = moved / self.eps + residual.abs() * (moved != 0)
            return (residual * error).square().sum().view(1)

        self.counts.jvps += len(wobbles)
        spread = self.eps * math.sqrt(float(self.total(square, 1)))
        if self._graph is None or self.objective.ranks.count > 1:
            spread += 2 * torch.finfo(widest_dtype(self.layout.device)).eps * self.loss
        return _NOISE_MARGIN * spread if math.isfinite(spread) else self.eps * self.loss

    def try_point(self, point: Tensor) -> Trial:
        """Evaluate the residual elsewhere, with this step's random draw and buffers."""
        kept: list[tuple[Graph, Graph]] = []

        def compare() -> list[float]:
            with holding(self.layout, point, self.point):
                pairs = [self._compare(block, kept) for block in self._blocks]
            return [math.hypot(*(size for size, _ in pairs)), sum(change for _, change in pairs)]

        self.counts.evaluations += 1
        norms, changes = zip(*self.objective.ranks.gather(compare, 2), strict=True)
        return Trial(point, math.hypot(*norms), sum(changes), kept[0] if kept else None)

    def _compare(self, block: _Block, kept: list[tuple[Graph, Graph]]) -> tuple[float, float]:
        """A block's new norm, and the change of its loss."""
        with self._replay(block) as graph:
            if self._graph is None or len(graph.residual) != block.rows:
                size = _precise_norm(graph.residual)
                new, old = size / self.unit, block.norm / self.unit
                return size, 0.5 * (new - old) * (new + old)
            if graph.trace.journal.is_empty and block.journal.is_empty:
                kept.append((graph, self._graph))
            # ½‖F′‖² − ½‖F‖² from F′ − F, as the two sums themselves would cancel.
            before, difference = self._graph.residual, graph.residual - self._graph.residual
            if not 1e-6 < self.unit < 1e6:
                before, difference, square = before / self.unit, difference.div_(self.unit), 1.0
            else:
                square = self.unit**2
            change = difference.dot(before) + 0.5 * difference.dot(difference)
            return graph.norm, float(change) / square

    def undo(self) -> None:
        """Put buffers and random generators back as they were before this linearization."""
        for block in reversed(self._blocks):
            block.journal.undo()

    def settle(self) -> None:
        """Leave buffers as one call of each closure would, whatever backward passes reran."""
        for block in self._blocks:
            block.journal.redo()


class _ScaledSum:
    """A sum of vectors that each come with a power of two, which never forms the product."""

    def __init__(self, like: Tensor) -> None:
        self._like = like
        self._sum: Tensor | None = None
        self._unit = 0.0

    def add(self, vector: Tensor, unit: float) -> None:
        if self._sum is None:
            self._sum, self._unit = vector, unit
        else:
            larger = max(unit, self._unit)
            self._sum, self._unit = self.over(larger) + vector * (unit / larger), larger

    def over(self, unit: float) -> Tensor:
        if self._sum is None:
            return torch.zeros_like(self._like)
        return self._sum if unit == self._unit else self._sum * (self._unit / unit)


def _precise_norm(residual: Tensor) -> float:
    return norm(residual.to(widest_dtype(residual.device)))
