"""Whether a product of two factors takes its own step or the LM loop's: whichever gains faster."""

import math
from dataclasses import dataclass, replace

from ..autodiff.products import Part
from ..projections.feasible import FeasibleSet
from ..records import StepRecord
from ..tuning import TUNED


def is_large_enough(feasible: FeasibleSet, factors: tuple[Part, Part]) -> bool:
    """On a small product overhead rules, and LM has less of it if the sets are only bounds."""
    tensors = feasible.layout.parameters
    entries = math.prod(tensors[f.index].shape[f.rank_dim == 0] for f in factors)
    is_small = feasible.is_box and entries < TUNED.least_product
    return not is_small and feasible.layout.size > TUNED.few_parameters


@dataclass(frozen=True)
class Handover:
    """A rate is the fall of the log loss in a kind's last step, over its passes of the closures.

    Rates fall as a run goes on, so the kind that waits soon has the higher one, and is tried again.
    """

    factorisation_rate: float = math.inf
    lm_rate: float = 0.0
    factorisation_steps: int = 0
    next_try: int = TUNED.first_lm_try

    @property
    def prefers_lm(self) -> bool:
        return self.lm_rate >= self.factorisation_rate or self.factorisation_steps >= self.next_try

    def declined(self) -> "Handover":
        return replace(self, factorisation_rate=0.0)

    def after_factorisation(self, record: StepRecord, loss_before: float) -> "Handover":
        rate, steps = _rate(record, loss_before), self.factorisation_steps + 1
        return replace(self, factorisation_rate=rate, factorisation_steps=steps)

    def after_lm(self, record: StepRecord, loss_before: float) -> "Handover":
        rate, steps = _rate(record, loss_before), self.factorisation_steps
        next_try = (
            steps
            if steps and rate > TUNED.lm_rate_rise * self.lm_rate
            else max(TUNED.first_lm_try, 2 * steps)
        )
        return replace(self, lm_rate=rate, next_try=next_try)


def _rate(record: StepRecord, loss_before: float) -> float:
    fall = math.log(loss_before / record.loss) if 0 < record.loss < loss_before else 0.0
    return fall / (record.evaluations + record.jvps + record.vjps)
