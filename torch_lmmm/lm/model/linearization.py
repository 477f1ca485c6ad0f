"""A residual made of row blocks on one or more ranks, and its linearization at a point."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import cached_property, partial

import torch
from torch import Tensor

from ...closure.layers import Layer, merge_layers
from ...closure.residual import DOMAIN_ERRORS, ClosureError, NotFinite, check_trainable
from ...closure.routes import LARGE_ENTRIES, Graph
from ...core.numerics import noise, norm, norm_of_each, power_of_two, widest_dtype
from ...core.ranks import Ranks
from ...core.tuning import SHARED
from ...jacobian.basis import Basis
from ...jacobian.uses import Structure
from ...projections.feasible import FeasiblePoint
from ...records import Counts
from ..tuning import TUNED
from .blocks import RowBlocks, Trial
from .dense import DenseJacobian, Penalty, fits_dense

# The one estimate of how far rounding moves the residual and the loss.
#
# Moving each parameter by its last digit shows the size of the terms behind each entry of F. Below,
# `moved` is how far that moves each entry, and `size` is |F|. Rows run along the first dimension,
# and any further one is that of separate problems.


@dataclass(frozen=True)
class NoiseLevel:
    """In multiples of the linearization's unit, or of its square."""

    loss: float  # How far rounding can move the measured loss.
    residual: float = 0.0  # How far the parameters' last digits move F.
    explained_by_few: float = 0.0  # The parts of the loss that `TUNED.exact_ulps` account for.
    explained_by_many: float = 0.0

    @property
    def explained(self) -> float:
        """The part that one last digit accounts for. In a single row, a probe is low by chance."""
        return min(self.explained_by_few, 0.5 * self.residual**2)


def loss_variance(size: Tensor, moved: Tensor, eps: float) -> Tensor:
    """Of the rounding error of ½‖F‖². A constant entry has none, as it cancels in a change."""
    return moved.sign().mul_(eps).mul_(size).add_(moved).mul_(size).square_().sum(0)


def explained_loss(size: Tensor, moved: Tensor) -> Tensor:
    """The part of the loss that such a move accounts for, row by row."""
    return 0.5 * moved.minimum(size).square_().sum(0)


class Need(Enum):
    """Whether one who asks for ‖Ju‖² will go on to ask for JᵀJu. It only affects the cost."""

    YES = auto()
    MAYBE = auto()
    NO = auto()


@dataclass(frozen=True)
class Curvature:
    """‖Ju‖² as a 0-d tensor, and JᵀJu for those who go on to need it."""

    value: Tensor
    product: Callable[[], Tensor]


class Linearization:
    """F and J at the point that the parameters hold, over all row blocks and ranks.

    Values are in multiples of `unit`, a power of two near ‖F‖. They include the penalty's rows.
    An L1 penalty has no rows: it counts in `norm` and in a trial, but not in `gradient`.
    """

    def __init__(self, blocks: RowBlocks, ranks: Ranks, penalty: Tensor | None = None) -> None:
        self.penalty = None if penalty is None else Penalty(penalty, blocks.point)
        self.blocks, self.ranks, self.point = blocks, ranks, blocks.point
        self.feasible, self.layout = blocks.feasible.around(self.point), blocks.feasible.layout
        self.counts = Counts(evaluations=int(not blocks.is_resumed), vjps=1)
        self._first_pass()
        if self._cuts:
            self._step_off_cuts()
        self.gradient_norm, self.point_norm = norm_of_each(self.gradient, self.point)
        if not math.isfinite(self.gradient_norm):
            self._step_off_singularity()

    def _first_pass(self) -> None:
        ranks, blocks, layout = self.ranks, self.blocks, self.layout

        def summary() -> list[float]:
            blocks.evaluate()
            sizes = [blocks.norm, sum(blocks.calls.rows), max(blocks.calls.rows, default=0)]
            flags = [
                blocks.calls.varies,
                blocks.graph is not None,
                blocks.may_read_back,
                blocks.normalises,
                blocks.differentiates,
            ]
            return [*sizes, blocks.calls.eps, blocks.cuts, *flags, *blocks.layers]

        summaries = ranks.gather(summary, 10 + len(blocks.layers))
        columns = zip(*(row[:10] for row in summaries), strict=True)
        norms, rows, tallest, eps, cuts, varies, kept, reads_back, *flags = columns
        check_trainable(sum(rows), any(varies))
        self.data_norm = math.hypot(*norms)
        self.norm = math.hypot(self.data_norm, self.penalty.norm if self.penalty else 0.0)
        self.norm = math.hypot(self.norm, math.sqrt(2 * self.feasible.lasso_at(self.point)))
        self.unit = power_of_two(self.norm, layout.dtype)
        self.rows = int(sum(rows))
        self.block_rows = int(max(tallest))
        self.eps = max(eps)
        self.layers: list[Layer] = merge_layers([row[10:] for row in summaries], layout)
        self._all_keep_graphs, self._cuts = all(kept), sum(cuts)
        self.normalises, self.differentiates = map(any, flags)
        self.may_read_back = any(reads_back)  # Whether F may depend on a buffer that it changes.
        blocks.first_row = int(sum(rows[: ranks.rank]))
        gradient = ranks.sum(lambda: blocks.gradient.over(self.unit), layout.size, layout.dtype)
        self.gradient = self._with_penalty(gradient, self.point)

    def _with_penalty(self, gradient: Tensor, point: Tensor) -> Tensor:
        return gradient + self.penalty.gradient(point, self.unit) if self.penalty else gradient

    def _step_off_singularity(self) -> None:
        """Where a derivative is infinite, as for √x at 0, take J from a feasible point close by."""
        singular = ~self.gradient.isfinite()
        for anchor in self._close_by(singular):
            self._differentiate_at(anchor)
            self.gradient_norm = norm(self.gradient)
            if math.isfinite(self.gradient_norm):
                return
        culprit = self.blocks.culprit()
        raise NotFinite(
            f"The derivative with respect to {self.layout.name(singular)} is NaN or infinite, here "
            f"and close by{culprit and f', from {culprit} on'}. Remove NaN and infinity from the "
            "data before they enter the model, and keep that operation's input off its singularity."
        )

    def _step_off_cuts(self) -> None:
        """A cut entry that the least move makes regular is no constant. It needs a derivative."""

        def cuts_at(anchor: Tensor) -> list[float]:
            return [self.blocks.cuts_at(anchor)]

        is_defined = False
        for anchor in self._close_by(noise(self.point, seed=14)):
            parts = self.ranks.gather(partial(cuts_at, anchor), 1)
            self.counts.evaluations += 1
            if (cuts := sum(part[0] for part in parts)) < self._cuts:
                return self._differentiate_at(anchor)
            is_defined |= cuts < math.inf
        if is_defined:
            return None
        raise ClosureError(
            "The residual has an infinite derivative here, and is NaN close by. Start further "
            "inside the model's domain, or keep the parameters in it with a projection."
        )

    def _close_by(self, pattern: Tensor) -> Iterator[Tensor]:
        """Points a few last digits away, along a pattern and against it, as bounds allow."""
        size = torch.where(self.point == 0, 1.0, 4 * self.point.abs())
        nudge, project = self.layout.eps * size * pattern, self.feasible.project
        for direction in nudge, -nudge:
            blocked = project(self.point + direction) == self.point
            anchor = project(self.point + torch.where(blocked, -direction, direction))
            # An entry that equal bounds hold in place can only be differentiated outside them.
            yield anchor + direction * (anchor == self.point)

    def _differentiate_at(self, anchor: Tensor) -> None:
        self._all_keep_graphs = False
        self.blocks.differentiate_at(anchor)
        self.counts.vjps += 1
        gradient = self.total(
            lambda graph, _: graph.vjp(graph.residual / self.unit), self.layout.size
        )
        self.gradient = self._with_penalty(gradient, self.point)

    def release_large_graph(self) -> None:
        """For one who has no more need of products, so that a trial's graph is the only one."""
        if self.structure(False).entries > LARGE_ENTRIES:
            self._all_keep_graphs = False
            self.blocks.release_graph()

    @property
    def loss(self) -> float:
        """½‖F‖² / unit²."""
        return 0.5 * (self.norm / self.unit) ** 2

    def structure(self, verified: bool) -> Structure:
        """Unless `verified`, this assumes that samples do not interact. Only forming J tells."""
        return Structure.over(self.ranks, lambda: self.blocks.structures(verified))

    @cached_property
    def is_network(self) -> bool:
        """The layers' calls mostly tell, and few parameters are not worth a look at the graph."""
        if any(layer.hidden for layer in self.layers):
            return True
        return self.layout.size > SHARED.few_columns and bool(self.structure(False).is_network)

    @cached_property
    def dense(self) -> DenseJacobian:
        return self.dense_in(Basis(self.layout))

    def dense_in(self, basis: Basis) -> DenseJacobian:
        """JB."""
        return DenseJacobian(
            self.blocks, self.ranks, self.counts, self.unit, self.rows, self.penalty, basis
        )

    @property
    def fits_dense(self) -> bool:
        return fits_dense(self.layout.size, self.rows, self.block_rows)

    @cached_property
    def has_unlike_scales(self) -> bool:
        """Whether a small problem has a set other than a box over columns of unlike lengths."""
        spans = [constraint.span for constraint in self.feasible.constraints]
        if (
            not (spans and self.layout.size <= SHARED.few_parameters and self.fits_dense)
            or self.feasible.lassos
            or self.is_network
        ):
            return False
        by_set = (self.dense.column_norms[span] for span in spans)
        live = (columns[columns > 0] for columns in by_set)
        return any(len(c) and c.max() > TUNED.unlike_columns * c.min() for c in live)

    @property
    def separable_layers(self) -> list[Layer]:
        """The layers that share no set with a parameter outside them."""
        joined = {i for c in self.feasible.constraints if len(c.members) > 1 for i in c.members}
        return [layer for layer in self.layers if joined.isdisjoint(layer.members)]

    @property
    def graph(self) -> Graph | None:
        """The graph of the whole residual, if there is one."""
        return self.blocks.graph if self.ranks.count == 1 else None

    def total(
        self, part: Callable[[Graph, int], Tensor], size: int, shared: Tensor | None = None
    ) -> Tensor:
        """The sum of a vector over all graphs, each of which comes with its first row's number."""

        def add(running: Tensor | None, graph: Graph, offset: int) -> Tensor:
            return part(graph, offset) if running is None else running + part(graph, offset)

        def local() -> Tensor:
            result = self.blocks.fold(add)
            return self.point.new_zeros(size) if result is None else result

        return self.ranks.sum(local, size, self.layout.dtype, shared)

    def curvature(self, u: Tensor, need: Need = Need.YES) -> Curvature:
        plain = self._curvature(u, need)
        if self.penalty is None:
            return plain
        pull = self.penalty.weights * u
        return Curvature(plain.value + pull.dot(u), lambda: plain.product() + pull)

    def _curvature(self, u: Tensor, need: Need) -> Curvature:
        self.blocks.deadline.check()
        self.counts.jvps += 1
        if (whole := self.graph) is not None:
            image = whole.repeated_jvp(u)

            def product() -> Tensor:
                self.counts.vjps += 1
                return whole.repeated_vjp(image)

            return Curvature(image.dot(image).to(u.dtype), product)
        # Putting Jᵀv off costs a small exchange if the graphs are kept, and else a whole pass.
        if need is Need.NO or (need is Need.MAYBE and self._all_keep_graphs):
            return self._curvature_in_two_passes(u)

        def both(graph: Graph, _: int) -> Tensor:
            image = graph.jvp(u)
            return torch.cat([graph.vjp(image), image.dot(image).to(u.dtype).view(1)])

        self.counts.vjps += 1
        joined = self.total(both, len(u) + 1, shared=u)
        return Curvature(joined[-1], lambda: joined[:-1])

    def _curvature_in_two_passes(self, u: Tensor) -> Curvature:
        images = []

        def square(graph: Graph, _: int) -> Tensor:
            image = graph.jvp(u)
            if self._all_keep_graphs:
                images.append(image)
            return image.dot(image).view(1)

        def product() -> Tensor:
            if not images:
                return self._curvature(u, Need.YES).product()
            self.counts.vjps += 1
            return self.total(lambda graph, _: graph.vjp(images[0]), len(u))

        return Curvature(self.total(square, 1, shared=u)[0], product)

    def gradient_elsewhere(self, point: Tensor) -> Tensor:
        """JᵀF / unit at another point, with this step's random draw and buffers."""
        gradient = self.ranks.sum(
            lambda: self.blocks.gradient_at(point, self.unit), len(point), point.dtype, point
        )
        return self._with_penalty(gradient, point)

    def probe(self, seed: int) -> Tensor:
        """Jᵀv for a noise vector v. An entry's expected square is that of its column's norm."""
        self.counts.vjps += 1
        probe = self.total(
            lambda graph, offset: graph.repeated_vjp(noise(graph.residual, seed, offset)),
            self.layout.size,
        )
        return probe + self.penalty.roots * noise(probe, seed, self.rows) if self.penalty else probe

    @cached_property
    def noise_level(self) -> NoiseLevel:
        digits = [self.point * self.eps / self.unit * noise(self.point, seed) for seed in (4, 5)]
        if not self.feasible.is_box:  # A projection can round by far more, as an SVD does.
            projected = self.feasible.project(grown := self.point * (1 + 16 * self.layout.eps))
            # Over unlike units that could swamp F, which must not pass for a perfect fit.
            most = 2 * self.layout.eps * self.point.abs()
            error = (projected - self.point).clamp(-most, most) * (projected != grown)
            digits[1] += error / self.unit

        def sums(size: Tensor, moved: Tensor) -> Tensor:
            explained = [explained_loss(size, ulps * moved) for ulps in TUNED.exact_ulps]
            return torch.stack([loss_variance(size, moved, self.eps), moved.dot(moved), *explained])

        def of_graph(graph: Graph, _: int) -> Tensor:
            moved = torch.hypot(*map(graph.repeated_jvp if graph.can_move else graph.jvp, digits))
            return sums(graph.residual.abs() / self.unit, moved)

        self.counts.jvps += len(digits)
        total = self.total(of_graph, 4)
        if self.penalty:
            rows = self.penalty.residual.abs() / self.unit
            total = total + sums(rows, self.eps * rows)
        variance, square, *explained = total.tolist()
        if not math.isfinite(variance + square):
            return NoiseLevel(self.eps * self.loss)
        deviation = math.sqrt(variance)
        if self.graph is None:  # A change of the loss is then a difference of two norms.
            deviation += 2 * torch.finfo(widest_dtype(self.layout.device)).eps * self.loss
        return NoiseLevel(TUNED.noise_margin * deviation, math.sqrt(square), *explained)

    @cached_property
    def is_all_rounding(self) -> bool:
        """Whether the parameters' last digits can account for F, and for each entry's slope."""
        if self.norm / self.unit > self.noise_level.residual:
            return False
        digits = (self.point * self.eps / self.unit * noise(self.point, seed) for seed in (4, 5))
        pulls = torch.hypot(*(self.curvature(move).product() for move in digits))
        return bool((self.gradient.abs() <= pulls).all())

    def try_point(
        self, point: FeasiblePoint, keep_residual: bool = False, is_probe: bool = False
    ) -> Trial:
        """Evaluate the residual elsewhere, with this step's random draw and buffers.

        A probe may leave the model's domain, so an error about that only makes it NaN.
        """
        own: list[Trial] = []

        def compare() -> list[float]:
            try:
                own.append(self.blocks.compare(point, self.unit, keep_residual))
            except DOMAIN_ERRORS:
                if not is_probe:
                    raise
                own.append(Trial(point, math.nan, math.nan))
            return [own[0].norm, own[0].change]

        self.counts.evaluations += 1
        parts = self.ranks.gather(compare, 2, shared=point)
        norms, changes = zip(*parts, *self.penalties_at(point), strict=True)
        return replace(own[0], norm=math.hypot(*norms), change=sum(changes))

    def penalties_at(self, point: Tensor) -> list[tuple[float, float]]:
        """For each kind: the root of twice its value, and its change over unit²."""
        parts = [self.penalty.compare(point, self.unit)] if self.penalty else []
        if self.feasible.lassos:
            change = float(self.feasible.lasso_change(self.point, point - self.point))
            parts.append((math.sqrt(2 * self.feasible.lasso_at(point)), change / self.unit**2))
        return parts
