"""Takes the factorisation step where it applies and pays, and leaves all other steps to LM."""

import itertools
import math
import time
from collections.abc import Sequence
from dataclasses import replace

import torch

from ..autodiff import products
from ..autodiff.blocks import Trial
from ..autodiff.first_order import FirstOrderBlocks, FirstOrderRouter
from ..autodiff.ranks import Ranks
from ..autodiff.residual import Closure
from ..deadline import Deadline
from ..method.factorisation import Factorisation, FactorisationStep
from ..method.handover import is_large_enough
from ..method.memory import Memory
from ..method.step import Goal
from ..options import FACTORISATION, STOCHASTIC, Options
from ..projections.feasible import finite_or
from ..records import StepRecord
from ..tuning import TUNED
from .agreement import Problem
from .stepper import ONE_STEP, Report, Stepper, refuse_weight_decay
from .transaction import Transaction


class FactorisingStepper(Stepper):
    """Whatever is unusual, from a loss that overflows to a point within `tol`, goes to LM."""

    def __init__(self, options: Options, ranks: Ranks) -> None:
        super().__init__(options, ranks)
        self._first_order = FirstOrderRouter(self.warned)

    def step(self, problem: Problem, goal: Goal = ONE_STEP, start: Trial | None = None) -> Report:
        return self._factorise(problem, goal) or super().step(problem, goal, start)

    def measure(self, problem: Problem, goal: Goal, start: Trial | None) -> Report:
        if not self._may_factorise(problem, goal):
            return super().measure(problem, goal, start)
        transaction = Transaction(problem, self.ranks)

        def work(closures: Sequence[Closure]) -> Report | None:
            step = self._begin(closures, problem, transaction, Deadline(), goal.tol)
            self.ranks.confirm()
            transaction.undo(keeps_parameters=step is not None)
            return Report(step.first_loss, step.stationarity) if step else None

        return transaction.run(work) or super().measure(problem, goal, start)

    def _factorise(self, problem: Problem, goal: Goal) -> Report | None:
        """None if it declines, having changed no parameter."""
        memory = self._memory_of(problem)
        if memory.prefers_lm or not self._may_factorise(problem, goal):
            return None
        refuse_weight_decay(problem)
        started, transaction = time.perf_counter(), Transaction(problem, self.ranks)

        def work(closures: Sequence[Closure]) -> Report | None:
            deadline = transaction.pausing(goal.deadline)
            step = self._begin(closures, problem, transaction, deadline, goal.tol)
            if step and self._is_unchanged(step, problem):
                step.run()
            self.ranks.confirm()
            if step and step.updates:
                return self._commit(step, self._memory_for(problem, transaction.original), started)
            transaction.undo()
            if step and memory.factorisation:
                self.memory = replace(memory, handover=memory.handover.declined())
            return None

        return transaction.run(work)

    def _may_factorise(self, problem: Problem, goal: Goal) -> bool:
        options, memory = self.options, self._memory_of(problem)
        if options.solver != "auto" or options.minibatches or memory.solver == STOCHASTIC:
            return False
        # A loop's first step cannot know a minibatch, to which this step would fit the factors.
        is_fixed = goal.checks_convergence or options.minibatches is False
        if memory.factorisation is None and not (0 if is_fixed else 1) <= memory.age <= 1:
            return False
        candidates = products.candidates(problem.feasible)
        return bool(candidates) and is_large_enough(problem.feasible, candidates[0])

    def _begin(
        self,
        closures: Sequence[Closure],
        problem: Problem,
        transaction: Transaction,
        deadline: Deadline,
        tol: float | None,
    ) -> FactorisationStep | None:
        """Evaluate the closures at the projected parameters, if they are a product."""
        known = self._memory_for(problem, transaction.original).factorisation
        if (state := known or self._examine(closures, problem, transaction)) is None:
            return None
        blocks = FirstOrderBlocks(
            closures, problem.feasible, self._first_order, transaction.project_start()
        )
        step = FactorisationStep(
            transaction.watching(blocks), self.ranks, problem.penalty, deadline, state
        )
        limits = torch.finfo(problem.feasible.layout.dtype)
        is_in_range = limits.tiny / limits.eps**2 < step.first_loss < math.inf
        return step if is_in_range and (tol or 0) < step.stationarity < math.inf else None

    def _examine(
        self, closures: Sequence[Closure], problem: Problem, transaction: Transaction
    ) -> Factorisation | None:
        feasible, layout = problem.feasible, problem.feasible.layout
        candidates = products.candidates(feasible)
        start = transaction.project_start()
        point, _ = finite_or(
            feasible.retract(products.off_zero(layout, start, candidates[0])), start
        )
        feasible.forget_nan()
        layout.write(point)
        prober = transaction.watching(products.Prober(closures, feasible, self._first_order, point))
        probes = self.ranks.sum(prober.probes, 2 * layout.size, layout.dtype).split(layout.size)
        transaction.undo()
        for probe, pair in itertools.product(probes, candidates):
            if parts := products.parts_of(layout, point, probe, pair):
                return Factorisation.first(layout, parts, point, probes[0])
        return None

    def _is_unchanged(self, step: FactorisationStep, problem: Problem) -> bool:
        """Other data may be the next minibatch, which this step would fit far too well."""
        memory, norm = self._memory_of(problem), math.sqrt(2 * step.first_loss)
        if memory.norm is None or self.options.minibatches is False:
            return True
        noise = max(TUNED.same_ulps * problem.feasible.layout.eps * norm, memory.norm_noise or 0.0)
        return abs(norm - memory.norm) <= noise

    def _commit(self, step: FactorisationStep, memory: Memory, started: float) -> Report:
        record = StepRecord(
            loss=step.loss,
            accepted=True,
            stationarity=step.stationarity,
            damping=0.0,
            rejections=step.rejections,
            inner_iterations=step.updates,
            **vars(step.counts),
            solver=FACTORISATION,
            differentiation=self._first_order.route,
            seconds=time.perf_counter() - started,
            message="",
        )
        memory = replace(
            memory,
            steps=memory.steps + 1,
            norm=math.sqrt(2 * step.loss),
            factorisation=step.state,
            handover=memory.handover.after_factorisation(record, step.first_loss),
        )
        self.memory, self.last_step = memory, record
        return Report(step.first_loss, step.stationarity, record, buffers=step.blocks.undo_log)
