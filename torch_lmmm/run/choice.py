"""Which kind of step a call gets. This is decided by measurement, before anything moves.

On the same samples, it is an LM or a factorisation step. On new samples it is a stochastic one,
unless LM steps have shown that their gain carries over to the batch after theirs.
"""

import math
import sys
from dataclasses import dataclass, replace
from typing import NamedTuple

from torch import Tensor

from ..core.tuning import SHARED
from ..factorisation.step import Factorisation, may_be_product, recognise
from ..options import FACTORISATION, STOCHASTIC, Options
from ..projections.feasible import FeasiblePoint
from .samples import Samples, are_alike
from .transaction import Transaction

LM = "lm"


@dataclass(frozen=True)
class Evidence:
    """What the steps so far have left for the next call to judge."""

    kind: str | None = None  # Of the last step.
    norm: float | None = None  # ‖F‖ after it, if another batch could hardly have the same.
    norm_noise: float = 0.0
    needs_look: bool = False  # Whether the next call looks at its samples before it chooses.
    start: Tensor | None = None  # The last step's two ends, if so.
    end: Tensor | None = None
    sketch: Tensor | None = None  # Of its samples, at both ends.
    trial: Tensor | None = None  # Where an LM step from that start would have led.
    own_gain: float = 0.0  # The fall of log ‖F‖ on its own batch, in that or in the last LM step.
    stochastic_steps: int = 0
    judged_steps: int = 0  # Since LM steps last took over.
    # Means over those steps, in which step n has the weight n: of their gain on the next batch, of
    # that on their own, and of log ‖F‖ on the next batch. The last mean weighs all steps alike.
    carried: float = 0.0
    fitted: float = 0.0
    late_level: float = 0.0
    level: float = 0.0
    factorisation_is_over: bool = False  # Whether it does not apply, or has done what it can.

    def without_points(self) -> "Evidence":
        return replace(self, start=None, end=None, sketch=None, trial=None)

    def judged(self, before: float, after: float) -> "Evidence":
        """With ‖F‖ on the next batch, at both ends of the last LM step."""
        steps, level = self.judged_steps + 1, _gain(after, 1.0)
        weight = 2 / (steps + 1)
        return replace(
            self,
            judged_steps=steps,
            carried=_mean(self.carried, _gain(before, after), weight),
            fitted=_mean(self.fitted, self.own_gain, weight),
            late_level=_mean(self.late_level, level, weight),
            level=_mean(self.level, level, 1 / steps),
        )

    def confirms_lm(self, differentiates: bool) -> bool:
        """In a PINN, a few points at a front can swamp any one step's gain, and plateaus are long.

        So there it is also enough that the loss has fallen by more than overfitting would cost.
        """
        has_fallen = self.level - self.late_level > min(self.fitted, SHARED.most_overfit) ** 2
        return self.carried >= 0 or (differentiates and has_fallen)


class Choice(NamedTuple):
    kind: str
    evidence: Evidence
    is_fixed: bool | None = None  # Whether the samples are the last step's. None if nobody looked.
    tries_lm: bool = False  # Whether an LM step is tried too, which the user does not see.
    factorisation: Factorisation | None = None


def choose(
    transaction: Transaction,
    options: Options,
    last: Evidence,
    factorisation: Factorisation | None,
    is_loop: bool,
) -> Choice:
    if options.solver != "auto" or (options.minibatches and not is_loop):
        return Choice(STOCHASTIC if options.solver == STOCHASTIC else LM, last)
    is_fixed = None
    if is_loop and options.minibatches is not False:
        choice = _in_a_loop(transaction, last, bool(options.minibatches))
        if options.minibatches:  # Then a loss that repeats is no reason to look.
            return choice._replace(evidence=replace(choice.evidence, norm=None))
        if not choice.is_fixed:
            return choice
        last, is_fixed = choice.evidence, True
    if last.factorisation_is_over or not may_be_product(transaction.problem.feasible):
        return Choice(LM, last, is_fixed)
    factorisation = factorisation or transaction.aside(
        lambda: recognise(transaction.calls(), transaction.ranks)
    )
    last = replace(last, factorisation_is_over=factorisation is None)
    return Choice(FACTORISATION if factorisation else LM, last, is_fixed, False, factorisation)


def _in_a_loop(transaction: Transaction, last: Evidence, is_told_new: bool) -> Choice:
    problem, size = transaction.problem, transaction.problem.feasible.layout.size
    # A few parameters may be in any units, which one stochastic step cannot find out.
    starts_with_lm = size <= SHARED.few_columns and not (is_told_new or problem.weight_decay)
    first = Choice(LM if starts_with_lm and last.kind != STOCHASTIC else STOCHASTIC, last, False)
    if not last.needs_look:
        return first

    def judge() -> tuple[Choice, FeasiblePoint | None]:
        samples = Samples(transaction, transaction.point())
        if _has_same_samples(samples, last):
            evidence = replace(last, judged_steps=0) if last.kind == STOCHASTIC else last
            return Choice(last.kind or LM, evidence, not is_told_new), None
        if last.start is None or last.end is None or last.kind == FACTORISATION:
            return first, None
        if last.kind == LM:
            before, after = samples.norm(last.start), samples.norm(last.end)
            is_rounding = _repeats(before, replace(last, norm=after), samples.eps)
            evidence = last.judged(after if is_rounding else before, after)
            if evidence.confirms_lm(bool(samples.differentiates)):
                return Choice(LM, evidence, False), None
            return Choice(STOCHASTIC, evidence, False), samples.before(last.start, last.end)
        if last.trial is None:
            return Choice(STOCHASTIC, last, False, _is_worth_a_trial(samples, last)), None
        gain = _gain(samples.norm(last.start), samples.norm(last.trial))
        kind = LM if gain >= SHARED.carried_gain * last.own_gain else STOCHASTIC
        return Choice(kind, last, False), None

    choice, earlier = transaction.aside(judge, is_first_order=last.kind == STOCHASTIC)
    if earlier is not None:  # The last LM step has done harm.
        transaction.start_from(earlier)
    return choice


def _has_same_samples(samples: Samples, last: Evidence) -> bool:
    """A weight in the residual may have moved, and so may any parameter."""
    repeats = _repeats(samples.norm(), last, samples.eps)
    if repeats and last.kind != STOCHASTIC:
        return True
    verdict = None
    if last.sketch is not None and last.start is not None and last.end is not None:
        verdict = are_alike(last.sketch, samples.sketch(last.start, last.end))
    if samples.problem.weight_decay:  # LM steps refuse it, which must not end a run in its midst.
        return repeats and verdict is not False and last.stochastic_steps == 1
    return repeats if verdict is None else verdict


def _repeats(norm: float, last: Evidence, eps: float) -> bool:
    noise = max(SHARED.same_ulps * eps * norm, last.norm_noise)
    return last.norm is not None and abs(norm - last.norm) <= noise < math.inf


def _gain(before: float, after: float) -> float:
    """The fall of log ‖F‖. A point outside the model's domain has the highest."""
    old, new = (min(sys.float_info.max, max(norm, sys.float_info.min)) for norm in (before, after))
    return math.log(old) - math.log(new)


def _mean(old: float, new: float, weight: float) -> float:
    return old + weight * (new - old)


def _is_worth_a_trial(samples: Samples, last: Evidence) -> bool:
    """If it is cheap beside the steps so far. With derivatives, LM's digits are worth any price."""
    if samples.problem.weight_decay or not (last.judged_steps or _is_due(last.stochastic_steps)):
        return False
    rows, size = samples.rows, samples.size
    stochastic = SHARED.product_overhead + SHARED.flops_per_entry * (samples.entries + size)
    dense = rows * size * (min(rows, size) + SHARED.flops_per_entry)
    is_cheap = dense <= (SHARED.trial_allowance + last.stochastic_steps) * stochastic
    return is_cheap or bool(samples.differentiates)


def _is_due(steps: int) -> bool:
    """Looks and trials cost passes, so they follow only those steps that are powers of four."""
    return steps.bit_count() == 1 and steps.bit_length() % 2 == 1


def with_trial(choice: Choice, end: Tensor, before: float, after: float) -> Choice:
    gain = _gain(before, after)
    trial = end if gain > 0 else None
    return choice._replace(
        evidence=replace(choice.evidence, trial=trial, own_gain=gain, judged_steps=0)
    )


def after_step(
    transaction: Transaction, choice: Choice, before: float, after: float | None, noise: float
) -> Evidence:
    """For the next call. `before` and `after` are values of ‖F‖, and `noise` is theirs."""
    kind, last, problem = choice.kind, choice.evidence, transaction.problem
    repeats, layout = _repeats(before, last, problem.feasible.layout.eps), problem.feasible.layout
    steps = last.stochastic_steps + (kind == STOCHASTIC)
    trial = last.trial if choice.tries_lm else None
    if kind == STOCHASTIC:
        looks = sketches = _is_due(steps) or repeats or last.kind != kind or trial is not None
    else:
        # At the full rate, LM steps need no sketch: the same samples confirm them anyway.
        is_plain = kind == LM and all(rate == 1 for rate in problem.rates)
        looks, sketches = True, not (is_plain or (repeats and last.kind != STOCHASTIC))
    evidence = replace(last.without_points(), kind=kind, norm=after, norm_noise=noise)
    gain = _gain(before, after or 0.0) if kind == LM else last.own_gain
    evidence = replace(evidence, needs_look=looks, stochastic_steps=steps, own_gain=gain)
    if choice.is_fixed is None or not looks:
        return evidence
    start, end, sketch = transaction.point(), layout.read(), None
    if sketches:
        sketch = transaction.aside(
            lambda: Samples(transaction, start).sketch(start, end), kind == STOCHASTIC, back_to=end
        )
    return replace(evidence, start=start, end=end, sketch=sketch, trial=trial)
