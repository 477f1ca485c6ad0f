"""When "auto" takes the stochastic step in place of the LM loop."""

import math
import sys
from dataclasses import replace

from ..autodiff.inspector import Inspector
from ..autodiff.ranks import Ranks
from ..autodiff.structure import Structure
from ..model.dense import fits_dense
from ..options import Options
from ..solvers.costs import Situation, dense_pays_at
from ..solvers.table import SOLVERS
from ..tuning import TUNED
from .memory import Memory


def is_open(options: Options, size: int) -> bool:
    return (
        options.solver == "auto" and options.minibatches is not False and size > TUNED.few_columns
    )


def has_become_minibatches(memory: Memory, options: Options) -> bool:
    """True at the start of a run of new batches. A change now and then starts no such run."""
    least = 1 if options.minibatches or memory.steps == 1 else TUNED.switching_run
    return least <= memory.changes <= TUNED.switching_run


def with_loss(memory: Memory, loss: float) -> Memory:
    """With a new batch's loss for each row, which is held out as far as the last steps go."""
    level, progress = memory.level, memory.progress
    if memory.changes % TUNED.progress_window == 1:
        level, progress = 0.0, level if memory.changes > 1 else math.inf
    share = math.log(max(loss, sys.float_info.min)) / TUNED.progress_window
    return replace(memory, level=level + share, progress=progress - share)


def has_slowed(memory: Memory, size: int) -> bool:
    """Whether LM steps on new batches have ceased to pay. A small network keeps its dense ones."""
    is_due = memory.changes > 0 and memory.changes % TUNED.progress_window == 0
    is_kept = size <= TUNED.small_network and _was_dense(memory)
    return is_due and not is_kept and memory.progress < math.log(TUNED.window_fall)


def _was_dense(memory: Memory) -> bool:
    return any(kind.is_dense and kind.name == memory.solver for kind in SOLVERS)


def has_become_fixed(memory: Memory) -> bool:
    """After a stochastic step. One repeat can be chance, but overturns a first step's guess."""
    return -memory.changes >= (1 if memory.steps == 2 else TUNED.switching_run)


class Choice:
    """It decides by the closures' structure. To the costs of solvers, it stands in for a model."""

    def __init__(self, inspector: Inspector, ranks: Ranks) -> None:
        self._inspector, self._ranks = inspector, ranks
        self._structure = whole = Structure.over(ranks, inspector.structures)
        self.set = inspector.feasible.around(inspector.point)
        self.size, self.rows, self._samples = self.set.layout.size, int(whole.rows), whole.samples
        self.fits_dense = fits_dense(self.size, self.rows, int(whole.block_rows))

    def starts_stochastic(self) -> bool:
        """At the first step, which must not fit what may be one small batch of many."""
        is_wanted = self._has_small_batch() and not self._lm_pays_at_first(True)
        return is_wanted or self._needs_first_order()

    def turns_stochastic(self, last: Memory) -> bool:
        """Once the LM loop has met new batches, or has slowed down on them."""
        if 0 < self.rows < last.rows:  # This may be the short end of an epoch.
            self._samples, self.rows = self._samples * last.rows / self.rows, last.rows
        stays = last.changes < TUNED.switching_run and self._lm_pays_at_first(_was_dense(last))
        return (self._has_small_batch() and not stays) or self._needs_first_order()

    def _lm_pays_at_first(self, may_be_dense: bool) -> bool:
        if self._samples >= TUNED.ample_batch and self.rows >= self.size:
            return True  # The batch determines the parameters, so solving it well fits no noise.
        is_linear = self.set.is_box or self.set.is_linear
        if not (may_be_dense and is_linear and self.fits_dense):
            return False
        # No use of a weight counts as untraced, since the stochastic step has factors for all.
        structure = self._structure._replace(has_untraced_uses=False)
        return dense_pays_at(self, structure, Situation(), has_layers=False)

    @property
    def _is_plain_network(self) -> bool:
        # A PINN's points are no noisy samples, and it needs digits that only the LM loop gains.
        return bool(self._structure.is_network) and not self._structure.differentiates

    def _has_small_batch(self) -> bool:
        return self._is_plain_network and self._samples < TUNED.large_batch

    def _needs_first_order(self) -> bool:
        is_costly = self._is_plain_network and self.rows > TUNED.many_rows
        return is_costly and self._ranks.any(self._inspector.is_first_order)
