"""When "auto" takes the stochastic step in place of the LM loop."""

import functools
import math
import sys
from collections.abc import Sequence
from dataclasses import replace

from ..autodiff.outline import Outline, Outliner
from ..autodiff.ranks import Ranks
from ..model.dense import Costs, fits_dense
from ..options import Options
from ..solvers.costs import FEW_COLUMNS, SMALL_NETWORK, Situation, dense_pays
from ..solvers.table import SOLVERS
from .memory import Memory
from .minibatches import Rate

_LARGE_BATCH = 512  # In samples. From here on, an LM step gains about as much for its time.
_AMPLE_BATCH = 200  # From here on it may do so at first, and gains far more in as many steps.
_MANY_ROWS = 64  # Without second derivatives, an LM step costs a backward pass for each.
# Parameters and intermediate results. An LM step holds them many times over, which is too much to
# risk before it is known whether the objective is fixed.
_MANY_ENTRIES = 2**20
# LM steps that pay at first go on while each window of so many steps divides the loss by so much.
_WINDOW, _SLOW_FALL = 50, 2
_RUN = 2  # So many steps in a row must see new samples, or the same ones, to change the kind.


def is_open(options: Options, size: int) -> bool:
    return options.solver == "auto" and options.minibatches is not False and size > FEW_COLUMNS


def has_become_minibatches(memory: Memory, options: Options) -> bool:
    """True at the start of a run of new batches. A change now and then starts no such run."""
    least = 1 if options.minibatches or memory.steps == 1 else _RUN
    return least <= memory.changes <= _RUN


def with_loss(memory: Memory, loss: float) -> Memory:
    """With a new batch's loss for each row, which is held out as far as the last steps go."""
    level, progress = memory.level, memory.progress
    if memory.changes % _WINDOW == 1:
        level, progress = 0.0, level if memory.changes > 1 else math.inf
    share = math.log(max(loss, sys.float_info.min)) / _WINDOW
    return replace(memory, level=level + share, progress=progress - share)


def has_slowed(memory: Memory, size: int) -> bool:
    """Whether LM steps on new batches have ceased to pay. A small network keeps its dense ones."""
    is_due = memory.changes > 0 and memory.changes % _WINDOW == 0
    is_kept = size <= SMALL_NETWORK and _was_dense(memory)
    return is_due and not is_kept and memory.progress < math.log(_SLOW_FALL)


def _was_dense(memory: Memory) -> bool:
    return any(kind.is_dense and kind.name == memory.solver for kind in SOLVERS)


def has_become_fixed(memory: Memory) -> bool:
    """After a stochastic step. One repeat can be chance, but overturns a first step's guess."""
    return -memory.changes >= (1 if memory.steps == 2 else _RUN)


class Choice:
    """It outlines the problem. To the dense solver's cost model, it stands in for the model."""

    layers = ()

    def __init__(self, outliner: Outliner, ranks: Ranks) -> None:
        self._outliner, self._ranks = outliner, ranks
        parts = ranks.gather(outliner.outline, len(Outline._fields))
        self._outline = whole = functools.reduce(Outline.joined, map(Outline._make, parts))
        self.set = outliner.feasible.around(outliner.point)
        self.size, self.rows = self.set.layout.size, int(whole.rows)
        self.is_network, self._samples = bool(whole.is_network), whole.samples
        self.fits_dense = fits_dense(self.size, self.rows, int(whole.block_rows))

    def costs(self, verified: bool) -> Costs:
        """At best, as only the LM step finds out whether samples interact.

        No use of a weight counts as untraced, since the stochastic step has factors for all.
        """
        return Costs(self._outline.flops, int(self._outline.costly_columns), 0, True, False)

    def starts_stochastic(self, options: Options, rates: Sequence[Rate]) -> bool:
        """At the first step, when no change of the objective can have been seen."""
        whole = self._outline
        is_expected = options.minibatches or whole.draws or any(rate.value != 1 for rate in rates)
        is_lm_costly = whole.has_untraced_uses or self.size + whole.entries > _MANY_ENTRIES
        is_wanted = (is_expected or is_lm_costly) and self._has_small_batch()
        return (is_wanted and not self._lm_pays_at_first(True)) or self._needs_first_order()

    def turns_stochastic(self, last: Memory) -> bool:
        """Once the LM loop has met new batches, or has slowed down on them."""
        if 0 < self.rows < last.rows:  # This may be the short end of an epoch.
            self._samples, self.rows = self._samples * last.rows / self.rows, last.rows
        stays = last.changes < _RUN and self._lm_pays_at_first(_was_dense(last))
        return (self._has_small_batch() and not stays) or self._needs_first_order()

    def _lm_pays_at_first(self, may_be_dense: bool) -> bool:
        if self._samples >= _AMPLE_BATCH and self.rows >= self.size:
            return True  # The batch determines the parameters, so solving it well fits no noise.
        is_linear = self.set.is_box or self.set.is_linear
        return may_be_dense and is_linear and dense_pays(self, Situation(False, False, 0))

    @property
    def _is_plain_network(self) -> bool:
        # A PINN's points are no noisy samples, and it needs digits that only the LM loop gains.
        return self.is_network and not self._outline.differentiates

    def _has_small_batch(self) -> bool:
        return self._is_plain_network and self._samples < _LARGE_BATCH

    def _needs_first_order(self) -> bool:
        is_costly = self._is_plain_network and self.rows > _MANY_ROWS
        return is_costly and self._ranks.any(self._outliner.is_first_order)
