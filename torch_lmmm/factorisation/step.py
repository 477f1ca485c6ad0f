"""The factorisation step: K-FAC steps in one factor after the other, with Nesterov's momentum.

A trial costs one evaluation and one gradient, and no product with J. While one factor moves, its
rows do not interact, so the change of the gradient tells each row's true curvature.
"""

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..closure.calls import Calls
from ..closure.residual import DOMAIN_ERRORS
from ..core.deadline import Deadline, OutOfTime
from ..core.layout import Layout
from ..core.numerics import norm, typical
from ..core.ranks import Ranks
from ..core.tuning import SHARED
from ..options import FACTORISATION
from ..projections.feasible import FeasiblePoint, FeasibleSet, finite_or
from ..records import Counts, StepRecord
from . import products
from .model import FactorModel, PlainStep, RowSet, gram_matrix
from .products import Part
from .tuning import TUNED


@dataclass(frozen=True)
class Factorisation:
    """What the step keeps. Each dict is by the index of a part."""

    parts: dict[int, Part]  # In the order of their updates. The factors come last.
    weights: dict[int, Tensor]  # Each row's curvature, over that of the Gram matrix.
    multipliers: dict[int, Tensor] = field(default_factory=dict)  # ADMM's.
    # Where the last update would have ended without momentum.
    plain: dict[int, Tensor] = field(default_factory=dict)
    age: int = 0  # Updates of the factors since the momentum was last dropped.
    has_barrier: bool = False  # Whether the loss grows without limit near a set's boundary.

    @staticmethod
    def first(layout: Layout, parts: list[Part], point: Tensor, probe: Tensor) -> "Factorisation":
        """From Jᵀv at a point. The square of one of its rows is about wᵢ·trace(A)."""
        squares = {p.index: p.read(layout, probe).square().sum(1, keepdim=True) for p in parts}
        weights = {index: square + typical(square) for index, square in squares.items()}
        rough = Factorisation({part.index: part for part in parts}, weights)
        traces = {part.index: rough.gram(layout, point, part).trace() for part in parts}
        return replace(rough, weights={index: weights[index] / traces[index] for index in weights})

    @staticmethod
    def from_plain(data: Mapping[str, Any]) -> "Factorisation":
        parts = {index: Part(**part) for index, part in data["parts"].items()}
        return Factorisation(**{**data, "parts": parts})

    @property
    def factors(self) -> list[Part]:
        return list(self.parts.values())[-2:]

    def gram(self, layout: Layout, point: Tensor, part: Part) -> Tensor:
        if part.rank_dim is None:
            return point.new_ones(1, 1)
        (other,) = (factor for factor in self.factors if factor != part)
        rows = other.views(layout, point)[0]
        return gram_matrix(rows, self.weights[other.index], with_ones=part.bias is not None)

    def after(self, part: Part, weights: Tensor, step: PlainStep) -> "Factorisation":
        floor = torch.finfo(weights.dtype).eps * typical(weights)
        return replace(
            self,
            weights=self.weights | {part.index: weights.clamp(min=floor)},
            multipliers=self.multipliers | {part.index: step.multipliers},
            plain=self.plain | {part.index: step.point},
            age=self.age + (part in self.factors),
        )


def may_be_product(feasible: FeasibleSet) -> bool:
    """By shapes. On a small product overhead rules, and LM has less if the sets are only bounds."""
    if feasible.layout.size <= SHARED.few_parameters or not (
        pairs := products.candidates(feasible)
    ):
        return False
    tensors = feasible.layout.parameters
    entries = math.prod(tensors[f.index].shape[f.rank_dim == 0] for f in pairs[0])
    return not feasible.is_box or entries >= SHARED.least_product


def recognise(calls: Calls, ranks: Ranks) -> Factorisation | None:
    """The first state, if the residual is a function of a product. It moves the parameters."""
    feasible, layout = calls.feasible, calls.feasible.layout
    pairs = products.candidates(feasible)
    moved = feasible.retract(products.off_zero(layout, calls.point, pairs[0]))
    point, _ = finite_or(moved, calls.point)
    feasible.forget_nan()
    layout.write(point)
    probes = ranks.sum(lambda: products.probes(calls), 2 * layout.size, layout.dtype).view(2, -1)
    for probe, pair in itertools.product(probes, pairs):
        if parts := products.parts_of(layout, point, probe, pair):
            return Factorisation.first(layout, parts, point, probes[0])
    return None


class _Evaluation(NamedTuple):
    point: FeasiblePoint
    loss: float
    gradient: Tensor
    lacking: Part | None  # The part whose gradient was left out.


class FactorisationStep:
    """It changes the parameters, but not the state that it gets. Losses include the penalty."""

    def __init__(
        self,
        calls: Calls,
        ranks: Ranks,
        penalty: Tensor | None,
        deadline: Deadline,
        state: Factorisation,
    ) -> None:
        self.calls, self._ranks, self._penalty, self._deadline = calls, ranks, penalty, deadline
        self._feasible, self._layout = calls.feasible, calls.feasible.layout
        self.state, self.counts, self.updates, self.rejections = state, Counts(), 0, 0
        self._sets = {part: RowSet.of(self._feasible, part) for part in state.parts.values()}
        self._exact: set[Part] = set()
        self._is_first_step = not state.multipliers
        self._here = self._evaluate(None, Deadline())
        self.first_norm, self.stationarity = math.sqrt(2 * self.loss), self._stationarity()
        self._feasible.forget_nan()

    @property
    def loss(self) -> float:
        return self._here.loss

    @property
    def _noise(self) -> float:
        return 2 * SHARED.norm_ulps * self._layout.eps * self.loss

    def is_usual(self, tol: float | None) -> bool:
        """Whether the start is outside `tol`, and its loss neither overflows nor underflows."""
        limits = torch.finfo(self._layout.dtype)
        is_in_range = limits.tiny / limits.eps**2 < self.loss < math.inf
        return is_in_range and (tol or 0) < self.stationarity < math.inf

    def record(self) -> StepRecord:
        record = StepRecord(self.loss, True, self.stationarity, **vars(self.counts))
        return replace(
            record, rejections=self.rejections, inner_iterations=self.updates, solver=FACTORISATION
        )

    def run(self) -> None:
        # Until glibc has freed one large block, it hands each trial's memory back to the system.
        # Paging that in again would take a third of the time. This block is never touched.
        torch.empty(TUNED.freed_bytes, dtype=torch.uint8, device="cpu")
        try:
            for sweep in range(TUNED.sweeps):
                if not sum(map(self._update, self.state.parts.values())):
                    break
                if not sweep:
                    self._balance()
        except OutOfTime:  # The updates so far make a step.
            if not self.updates:
                raise
        finally:
            self._feasible.forget_nan()
        if self.updates and self._latest is not self._here.point:
            # What a closure keeps of its last call, such as a prediction, is then of the new point.
            self._evaluate(self._here.point, Deadline())

    def _update(self, part: Part, is_cautious: bool = False) -> bool:
        """Move one part, and say whether a trial passed. Caution keeps it off its boundary."""
        if self._here.lacking == part:
            self._here = self._evaluate(self._here.point, self._deadline)
        last, index, is_cautious = self.state, part.index, is_cautious or self.state.has_barrier
        model, weights, sweeps = self._model(part, is_cautious), last.weights[index], last.age // 2
        may_retreat = model.is_constrained and not is_cautious
        is_first = index not in last.multipliers
        for _ in range(TUNED.factor_trials):
            step = model.step(weights, last.multipliers.get(index))
            if not step.predicted_reduction > self._noise:
                break
            momentum = min(TUNED.max_momentum, sweeps / (sweeps + 3))
            target = step.point.lerp(last.plain.get(index, step.point), -momentum)
            if not self._feasible.lassos.keys().isdisjoint(part.members):
                target = target.where(step.point != 0, 0)
            # Against a partner that is still random, a component may be best at 0, and stay there.
            if may_retreat and self._is_first_step and model.empties_a_column(target):
                return self._update(part, is_cautious=True)
            trial = self._try(part, model.project(target) if is_cautious else target)
            ratios = self._curvature_ratios(part, model, trial, weights)
            if is_first and math.isfinite(trial.loss):  # The weights came from one noisy probe.
                weights, is_first = weights * ratios.clamp(*TUNED.after_first_trial), False
                continue
            if may_retreat and (
                not math.isfinite(trial.loss) or (ratios > TUNED.pole_curvature).any()
            ):
                self.state = replace(self.state, has_barrier=True)
                self.rejections += 1
                return self._update(part)
            if self.loss - trial.loss >= TUNED.factor_gain_ratio * step.predicted_reduction:
                self.state = self.state.after(
                    part, weights * ratios.clamp(*TUNED.after_success), step
                )
                self._here, self.updates = trial, self.updates + 1
                return True
            # First the momentum goes, and then the damping rises.
            weights = weights * ratios.clamp(*TUNED.after_failure) * (1 if sweeps else 2)
            sweeps, self.rejections = 0, self.rejections + 1
            if part in last.factors:
                self.state = replace(self.state, age=0)
        self.state = replace(self.state, plain={i: x for i, x in last.plain.items() if i != index})
        return False

    def _curvature_ratios(
        self, part: Part, model: FactorModel, trial: _Evaluation, weights: Tensor
    ) -> Tensor:
        if trial.lacking:
            return torch.ones_like(weights)
        ratios = model.curvature_ratios(*self._rows(part, trial), weights)
        if (ratios - 1).abs().max() <= TUNED.exact_curvature:
            self._exact.add(part)
        return ratios

    def _balance(self) -> None:
        """Give each component equal norms in both factors, or equal penalties, if the sets allow.

        Updates leave that ratio as they find it, or make it huge. A penalty mends it only slowly,
        and it would distort the gradient's norm and the damping of LM steps.
        """
        last, point, layout = self.state, self._here.point.clone(), self._layout
        left, right = (factor.views(layout, point)[0] for factor in last.factors)
        first, second = (self._penalties(factor)[0] for factor in last.factors)
        ratios = right.square().sum(0) / left.square().sum(0) * (second / first).nan_to_num(1, 0)
        lassos = [self._feasible.lassos.get(factor.index) for factor in last.factors]
        if lassos[0] and lassos[1]:
            ratios = (lassos[1].c * right.abs().sum(0) / (lassos[0].c * left.abs().sum(0))).square()
        scale = ratios.where((ratios > 0) & ratios.isfinite(), 1) ** 0.25
        if scale.log().abs().max() < math.log(TUNED.imbalance):
            return
        left *= scale
        right /= scale
        if not torch.equal(retracted := self._feasible.retract(point), point):
            return
        if (trial := self._evaluate(retracted, self._deadline)).loss <= self.loss + self._noise:
            multipliers = {index: 0 * values for index, values in last.multipliers.items()}
            self._here, self.state = trial, replace(last, plain={}, multipliers=multipliers)

    def _stationarity(self) -> float:
        """The norm of the gradient mapping, with a bound on each part's curvature for η."""
        mappings = []
        for part in self.state.parts.values():
            point, mapping = self._rows(part, self._here)
            if row_set := self._sets[part]:
                gram = self.state.gram(self._layout, self._here.point, part)
                eta = self.state.weights[part.index].max() * gram.trace()
                mapping = row_set.gradient_mapping(point, mapping, eta.where(eta > 0, 1))
            mappings.append(mapping.flatten())
        return norm(torch.cat(mappings))

    def _model(self, part: Part, is_cautious: bool) -> FactorModel:
        (point, gradient), row_set = self._rows(part, self._here), self._sets[part]
        if row_set and is_cautious:
            row_set = row_set.halved_around(point)
        gram = self.state.gram(self._layout, self._here.point, part)
        return FactorModel(point, gradient, gram, self._penalties(part), row_set)

    def _rows(self, part: Part, at: _Evaluation) -> tuple[Tensor, Tensor]:
        return part.read(self._layout, at.point), part.read(self._layout, at.gradient)

    def _penalties(self, part: Part) -> Tensor:
        """Each column's."""
        entries = self._here.point if self._penalty is None else self._penalty
        row = torch.cat([view[0] for view in part.views(self._layout, entries)])
        return torch.zeros_like(row) if self._penalty is None else row

    def _try(self, part: Part, rows: Tensor) -> _Evaluation:
        """A move may be long, so an error about a domain, or a projection's NaN, only fails it."""
        target, lacking = self._here.point.clone(), part if part in self._exact else None
        part.write(self._layout, target, rows)
        point, _ = finite_or(self._feasible.retract(target), self._here.point)
        return self._evaluate(point, self._deadline, lacking, DOMAIN_ERRORS)

    def _evaluate(
        self,
        point: FeasiblePoint | None,
        deadline: Deadline,
        lacking: Part | None = None,
        forgiven: tuple[type[Exception], ...] = (),
    ) -> _Evaluation:
        """None stands for the closures' first call, at the start."""
        layout, skipped = self._layout, lacking.members if lacking else []
        at = self.calls.point if point is None else point

        def own() -> Tensor:
            deadline.check()
            try:
                square, gradient = self.calls.square_and_gradient(point, skipped=skipped)
            except forgiven:
                return at.new_full((layout.size + 1,), math.nan)
            return torch.cat([gradient, square.view(1).to(gradient)])

        self._latest: FeasiblePoint | None = None  # Where the closures were last called, if known.
        total, self._latest = self._ranks.sum(own, layout.size + 1, layout.dtype, at), at
        gradient, square = total[:-1], total[-1]
        self.counts.evaluations += 1
        self.counts.vjps += 1
        if self._penalty is not None:
            pull = self._penalty * at
            gradient, square = gradient + pull, square + pull.dot(at)
        return _Evaluation(at, float(0.5 * square + self._feasible.lasso_at(at)), gradient, lacking)
