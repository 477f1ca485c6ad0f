"""The method as a whole: it linearizes, runs the outer iteration, and commits all or nothing."""

import contextlib
import math
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .convergence import certified_stationarity, objection
from .linearization.blocks import Trial
from .linearization.environment import twice_differentiable
from .linearization.objective import Linearization, Objective
from .linearization.ranks import Ranks
from .linearization.residual import Closure
from .linearization.router import Router
from .minibatch import adapt_to_new_batch
from .options import Options
from .outer_loop import Outcome, OuterIteration
from .projections.feasible import FeasibleSet
from .records import StepRecord
from .solvers.model import QuadraticModel
from .solvers.scaling import scaled_model
from .solvers.selection import check_direct_size, choose_solver
from .state import State

_SAME_ON_ALL_RANKS = [
    ("which tensors are trainable", "Freeze the same ones on each."),
    ("the parameters' shapes or dtypes", "Build the same model and groups on each."),
    ("LMMM's options", "Pass the same ones on each."),
    ("the number of steps taken", "Load the optimizer's checkpoint on each."),
]


@dataclass(frozen=True)
class Problem:
    """The closures and the parameter groups as they are now."""

    closures: Sequence[Closure]
    feasible: FeasibleSet
    trainable: list[int]
    frozen: list[Tensor]
    undisturbed: bool = False  # Whether no code of the user's runs before the next step.


@dataclass(frozen=True)
class Stepped:
    """What came of a request for a step. There is no record if the point was good enough."""

    loss_before: float
    stationarity: float
    record: StepRecord | None = None
    trial: Trial | None = None
    objection: str | None = None  # If no step was accepted: why the point is no solution.


class Method:
    def __init__(self, options: Options, process_group: Any) -> None:
        self.options = options
        self.ranks = Ranks(process_group)
        self.state = State()
        self.last_step: StepRecord | None = None
        self._router = Router()
        self._frozen_versions: list[tuple[int, int]] = []

    def __getstate__(self) -> dict[str, Any]:
        # The router knows closures by the parameters' identities, which a copy does not share.
        return vars(self) | {"_router": Router()}

    def align_ranks(self, read: Callable[[], Problem], device: torch.device) -> Problem:
        """Read the problem, and make sure that it is the same one on all ranks."""
        if self.ranks.count == 1:
            return read()
        problems: list[Problem] = []

        def essentials() -> list[object]:
            problems.append(problem := read())
            tensors = problem.feasible.layout.parameters + problem.frozen
            kinds = [(tuple(tensor.shape), tensor.dtype) for tensor in tensors]
            return [problem.trainable, kinds, self.options.as_dict(), self.state.steps]

        self.ranks.device = device
        self.ranks.require_equal(essentials, _SAME_ON_ALL_RANKS)
        # Frozen tensors can be large, so they are sent only when they are first seen or changed.
        frozen = problems[0].frozen
        versions = [(id(tensor), tensor._version) for tensor in frozen]
        if frozen and self.ranks.any(lambda: versions != self._frozen_versions):
            self.ranks.overwrite_from_first(frozen)
        self._frozen_versions = versions
        return problems[0]

    @contextlib.contextmanager
    def linearized(self, problem: Problem, known: Trial | None = None) -> Iterator[Linearization]:
        """Project the parameters and linearize there. On an error, everything is put back.

        `known` is the trial that the last step accepted, if nothing can have changed since.
        """
        layout, ranks = problem.feasible.layout, self.ranks
        with ranks.reporting_errors(), twice_differentiable(layout.device) as as_called:
            closures = [as_called(closure) for closure in problem.closures]
            objective = Objective(
                closures, problem.feasible, self._router, ranks, problem.undisturbed
            )
            original = known.point if known else layout.read()
            here = None
            try:
                point = original
                if known is None:
                    point = ranks.from_first(lambda: _enter(problem.feasible, original), original)
                    layout.write(point)
                here = Linearization(objective, point, known)
                yield here
            except BaseException:
                layout.write(original)
                if here is not None:
                    here.blocks.undo()
                raise

    @contextlib.contextmanager
    def inspected(self, problem: Problem) -> Iterator[Linearization]:
        """Like `linearized`, but everything is put back in any case."""
        layout = problem.feasible.layout
        original = layout.read()
        with self.linearized(problem) as here:
            yield here
            self._leave(here)
            layout.write(original)

    def step(
        self,
        problem: Problem,
        known: Trial | None = None,
        tol: float | None = None,
        in_run: bool = False,
    ) -> Stepped:
        """Take one step, unless the gradient mapping is already within `tol`.

        `in_run` says that the step is one of `minimize`, where a standstill needs a verdict.
        """
        started = time.perf_counter()
        if self.options.solver_name == "direct":
            check_direct_size(problem.feasible.layout.size)
        with self.linearized(problem, known) as here:
            state = self._working_state(here, problem)
            model = scaled_model(here, self.options, state)
            stationarity = _stationarity(model, state, tol)
            if tol is not None and stationarity <= tol:
                self._leave(here)
                return Stepped(_loss(here.norm), stationarity)
            if tol and state.scale is None and not self.options.published:
                model.enough = 0.5 * tol / here.unit
            outcome, doubt, state = self._iterate(model, state, stationarity, in_run)
            trial = outcome.trial
            state.steps, state.age = state.steps + 1, state.age + 1
            state.norm = trial.norm if trial else here.norm
            record = self._record(here, outcome, state, stationarity, started)
            if trial:
                here.layout.write(trial.point)
            else:
                self.ranks.confirm()  # An accepted trial is itself the last exchange.
            here.blocks.settle()
            self.state, self.last_step = state, record
        return Stepped(_loss(here.norm), stationarity, record, trial, doubt)

    def measure(self, problem: Problem, known: Trial | None, tol: float | None) -> Stepped:
        """The loss and the stationarity at the parameters, which are projected but take no step."""
        with self.linearized(problem, known) as here:
            state = self._working_state(here, problem)
            if state.curvature is None or state.solver == "direct":
                model = QuadraticModel(here, None)
                state.curvature = model.gradient_curvature()
            else:
                model = scaled_model(here, self.options, state)
            stationarity = _stationarity(model, state, tol)
            self._leave(here)
        return Stepped(_loss(here.norm), stationarity)

    def _leave(self, here: Linearization) -> None:
        """End a visit to a point from which no step is tried."""
        self.ranks.confirm()
        here.blocks.undo()

    def _working_state(self, here: Linearization, problem: Problem) -> State:
        state = self.state.copy(here.point)
        if state.trainable != problem.trainable:
            state = State(trainable=problem.trainable, steps=state.steps)
        solver = choose_solver(here, self.options, state.solver)
        if solver != state.solver:
            state = state.restarted()
            state.solver = solver
        before = here.norm if state.norm is None else state.norm
        change = abs(here.norm - before)
        state.new_batch = change > 30 * here.layout.eps * before and not self.options.published
        if state.new_batch:
            adapt_to_new_batch(here, state)
        if change > 4 * here.eps * before:
            # The data or the parameters have changed, so what was stagnant may move again.
            state.floor_gain, state.stagnant, state.second_attempt = math.inf, 0, False
        return state

    def _iterate(
        self, model: QuadraticModel, state: State, stationarity: float, in_run: bool
    ) -> tuple[Outcome, str | None, State]:
        """Run the outer iteration. If it fails short of a solution, try once more from scratch."""
        here = model.here
        if stationarity or (here.norm and here.gradient.any()):
            outcome = OuterIteration(model, self.options, state).run()
        else:
            outcome = Outcome(message="No step was accepted: the gradient is zero.")
        # One batch that is already fitted is no reason to drop what the others have taught.
        if outcome.trial or (state.new_batch and not in_run):
            return outcome, None, state
        doubt = objection(here, state)
        # Unscaled, weak columns can be far from their optimum yet hide below the others' rounding.
        is_unscaled = state.scale is None and state.solver != "custom" and not here.layers
        is_final = state.second_attempt or self.options.published or not state.age
        if stationarity and not is_final and (doubt or is_unscaled):
            fresh = state.restarted()
            fresh.second_attempt = True
            again = OuterIteration(
                scaled_model(here, self.options, fresh), self.options, fresh
            ).run()
            again.rejections += outcome.rejections
            again.inner_iterations += outcome.inner_iterations
            outcome, state = again, fresh
        return outcome, None if outcome.trial else doubt, state

    def _record(
        self,
        here: Linearization,
        outcome: Outcome,
        state: State,
        stationarity: float,
        started: float,
    ) -> StepRecord:
        return StepRecord(
            loss=_loss(outcome.trial.norm if outcome.trial else here.norm),
            accepted=outcome.trial is not None,
            stationarity=stationarity,
            damping=outcome.damping,
            rejections=outcome.rejections,
            inner_iterations=outcome.inner_iterations,
            evaluations=here.counts.evaluations,
            jvps=here.counts.jvps,
            vjps=here.counts.vjps,
            solver=state.solver or "",
            differentiation=self._router.route,
            seconds=time.perf_counter() - started,
            message=outcome.message,
        )


def _enter(feasible: FeasibleSet, point: Tensor) -> Tensor:
    if not math.isfinite(float(point.abs().max())):
        raise ValueError(
            f"{feasible.layout.name(~torch.isfinite(point))} holds NaN or infinity. "
            "Initialise it with finite values."
        )
    return feasible.enter(point)


def _stationarity(model: QuadraticModel, state: State, tol: float | None) -> float:
    curvature = state.curvature or 1.0
    if tol is None:
        return model.stationarity(curvature)
    return certified_stationarity(model, curvature, tol)


def _loss(norm: float) -> float:
    return 0.5 * norm * norm
