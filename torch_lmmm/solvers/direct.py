"""The subproblem solved by a dense factorisation, which then also corrects the step."""

import functools
import itertools
import math

import torch
from torch import Tensor

from ..model import MAX_DENSE_SIDE, Polytope, PolytopeSteps, Step, Trial
from ..numerics import Mixer, widest_dtype
from ..tuning import TUNED
from .base import Solver
from .interior import InteriorPoint
from .systems import Kernel, NormalEquations, System, Triangular


class Direct(Solver):
    """Exact on the active set, but for a network with limited weights while it still gains."""

    damping_rule = TUNED.dense_damping

    def prepare(self) -> None:
        model, self._system = self.model, self._build_system()
        self._system.drops_noise = self.settings.drops_noise
        self._zeros = torch.zeros_like(model.gradient, dtype=widest_dtype(model.gradient.device))
        assert isinstance(model.steps, PolytopeSteps)
        self._steps = steps = model.steps
        if not (self.settings.is_minibatch or steps.curved):
            self.max_corrections = TUNED.max_corrections
        self.most_reduction = 0.0  # That a feasible step might have, if the last solve fell short.
        self._interior: InteriorPoint | None = None
        self._sides: Tensor | None = None
        if self._favours_speed:
            self.damping_rule = TUNED.dense_network_damping
            if (
                self.history.previous.relative_reduction > TUNED.interior_above
                and model.set.limits_weights
            ):
                self._interior = InteriorPoint(self._system, steps.polytope)

    @property
    def _favours_speed(self) -> bool:
        return self.model.is_network and not self.settings.is_careful

    def _build_system(self) -> System:
        model, steps_below_noise = self.model, self.memory.get("steps_below_noise", 0)
        is_rough = self._favours_speed and steps_below_noise < TUNED.steps_before_qr
        if model.size <= (TUNED.qr_network_parameters if is_rough else TUNED.qr_parameters):
            return Triangular(model)
        # Linear rows enlarge JJᵀ, which must serve all the same where JᵀJ would not fit.
        is_wide = model.rows + model.set.rows < model.size or model.size > MAX_DENSE_SIDE
        return Kernel(model) if is_wide else NormalEquations(model)

    def solve(self, damping: float) -> Step:
        self._system.damping, solves = damping, 0
        u = self._interior_step(self._interior) if self._interior else None
        if self._interior:
            solves, self._interior.solves = self._interior.solves, 0
        if u is None:
            self._interior = None
            u, more = self._exact_step()
            solves += more
        if self._system.is_damping_below_noise:
            self.memory["steps_below_noise"] = self.history.memory.get("steps_below_noise", 0) + 1
        self._step, self._mixer = u, Mixer(TUNED.anderson_depth)
        reduction = -self._system.precise_value(u)
        return Step(u.to(self.model.gradient), reduction, float(u.dot(u)), solves)

    def corrected(self, trial: Trial) -> Tensor | None:
        steps = self.model.steps
        move = steps.from_parameters(trial.point.to(self._step) - steps.point)
        shift = self._system.correction(move, trial)
        change = self._step + shift - move
        shift = self._mixer.mixed(shift, change, self._system.product(change))
        if not shift.norm() <= TUNED.longest_correction * self._step.norm():
            return None
        u = self._interior.shifted(self._step, shift) if self._interior else self._step + shift
        return steps.project(u.to(self.model.gradient))

    def _exact_step(self) -> tuple[Tensor, int]:
        steps, zeros = self._steps, self._zeros
        if self.model.set.is_free:
            return self._system.newton_step(zeros, zeros == 0), 1
        # Most steps of a small fit meet no bound, and the search for one would show in its time.
        if self.model.set.is_box and _is_inside(zeros, steps.polytope):
            u = self._system.newton_step(zeros, zeros == 0)
            if _is_inside(u, steps.polytope):
                return u, 1
        solution = steps.minimize(self._system, self._sides)
        self._sides, self.meets_condition_1 = solution.sides, not steps.curved
        relaxed = solution.relaxed
        self.most_reduction = math.inf if relaxed is None else -self._system.value(relaxed)
        return solution.feasible, solution.solves

    def _interior_step(self, interior: InteriorPoint) -> Tensor | None:
        """None if no barrier leaves as much reduction as a gradient step has."""
        model, share = self.model, min(self.history.previous.relative_reduction, 0.5)
        barrier = TUNED.barrier_share * model.loss * share / (1 - share) / interior.count
        last = self.memory.get("multipliers")
        start = None if last is None else last.to(self._zeros) / model.steps.unit
        eta = self.curvature + self._system.damping

        @functools.cache
        def gradient_reduction() -> float:
            return max(0.0, -self._system.value(model.gradient_step(eta)[0].to(self._zeros)))

        for u, multipliers in itertools.islice(interior.path(barrier, start), TUNED.barrier_cuts):
            if not (u.isfinite().all() and multipliers.isfinite().all()):
                break
            reduction = -self._system.value(step := model.steps.project(u))
            if 2 * eta * reduction > model.norms[0] ** 2 or reduction > gradient_reduction():
                self.memory["multipliers"] = multipliers * model.steps.unit
                return step
        return None


def _is_inside(u: Tensor, box: Polytope) -> bool:
    return bool(((box.lower < u) & (u < box.upper)).all())
