"""The subproblem solved by a dense factorisation, which then also corrects the step."""

import functools
import itertools
import math
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from ...core.numerics import Mixer, widest_dtype
from ..model import (
    MAX_DENSE_SIDE,
    Face,
    Hinges,
    Polytope,
    PolytopeSteps,
    ScaledJacobian,
    Step,
    Trial,
)
from ..tuning import TUNED
from .solver import Solver
from .systems import Barrier, Kernel, NormalEquations, System, Triangular

# A few primal-dual interior-point iterations, warm-started from the last step's multipliers.
#
# An exact step puts many weights of a network on their bounds, where units die. These steps stay
# inside by a margin that shrinks with the reduction, and they need fewer factorisations too.


class InteriorPoint:
    """Each inequality has a slack s > 0 and a multiplier z > 0, and aims at s·z = the barrier."""

    def __init__(self, system: System, polytope: Polytope) -> None:
        self._system, self._polytope = system, polytope
        limits = torch.stack([polytope.lower, polytope.upper])
        side, self._places = (limits.isfinite() & ~polytope.equalities).nonzero().T
        self._signs = 1 - 2 * side.to(limits.dtype)
        self._room = -self._signs * limits[side, self._places]  # The slacks of the zero step.
        self._face = Face(polytope, polytope.independent(-polytope.equalities.to(limits.dtype)))
        self.count, self.solves = len(self._places), 0

    def path(self, barrier: float, multipliers: Tensor | None) -> Iterator[tuple[Tensor, Tensor]]:
        """Steps and multipliers for ever lower barriers. A step may miss a limit it began on."""
        u, slacks = self._room.new_zeros(self._polytope.size), self._first_slacks(barrier)
        if multipliers is None or multipliers.shape != slacks.shape:
            multipliers = barrier / slacks
        while True:
            for _ in range(TUNED.barrier_iterations):
                weights, gaps = multipliers / slacks, self._slacks(u) - slacks
                move = self._newton_step(u, weights, weights * gaps - barrier / slacks)
                slack_move = self._change(move) + gaps
                multiplier_move = barrier / slacks - multipliers - weights * slack_move
                length = _longest(slacks, slack_move)
                u, slacks = u + length * move, slacks + length * slack_move
                multipliers = multipliers + _longest(multipliers, multiplier_move) * multiplier_move
                if length > TUNED.centred_length:
                    break
            yield u, multipliers
            barrier /= TUNED.barrier_cut

    def _newton_step(self, u: Tensor, weights: Tensor, slopes: Tensor) -> Tensor:
        """With a curvature and a slope for each slack."""
        self.solves += 1
        rows, size = self._polytope.rows, self._polytope.size
        bends, slopes = self._gathered(weights), self._gathered(self._signs * slopes)
        barrier = Barrier(
            slopes[:size] + slopes[size:] @ rows, bends[:size], rows * bends[size:, None].sqrt()
        )
        return self._system.newton_step(u, self._face.free, self._face.normals, barrier)

    def shifted(self, u: Tensor, shift: Tensor) -> Tensor:
        """u + shift, held back so that the point stays inside."""
        lower, upper = (
            torch.lerp(b, u, TUNED.kept_slack).where(b.isfinite(), b) for b in self._polytope.bounds
        )
        if not len(self._polytope.rows):
            return (u + shift).clamp(lower, upper)
        return u + shift * _longest(
            (1 - TUNED.kept_slack) * self._slacks(u).clamp(min=0), self._change(shift)
        )

    def _first_slacks(self, barrier: float) -> Tensor:
        """A point on a limit starts as far inside as the barrier alone would push it."""
        bends = self._system.diagonal() + self._system.damping
        bends = torch.cat([bends, self._polytope.rows.square() @ bends])[self._places]
        return torch.where(self._room > 0, self._room, (barrier / bends).sqrt())

    def _change(self, move: Tensor) -> Tensor:
        return self._signs * self._polytope.values(move)[self._places]

    def _slacks(self, u: Tensor) -> Tensor:
        return self._room + self._change(u)

    def _gathered(self, values: Tensor) -> Tensor:
        """The sum over both sides of each condition."""
        sides = values.new_zeros(2, len(self._polytope.lower))
        return sides.index_put_(((self._signs < 0).long(), self._places), values).sum(0)


def _longest(values: Tensor, move: Tensor) -> float:
    """The length, up to 1, at which positive values have gone most of the way to 0."""
    return min(
        1.0, TUNED.to_boundary * float(torch.where(move < 0, values / -move, torch.inf).min())
    )


class Direct(Solver):
    """Exact on the active set, but for a network with limited weights while it still gains."""

    damping_rule = TUNED.dense_damping

    def prepare(self) -> None:
        model, self._jacobian = self.model, self._read_jacobian()
        self._system = self._build_system(self._jacobian)
        self._hinges = self._jacobian.hinges() if TUNED.kink_iterations else None
        self._active = None if self._hinges is None else self._hinges.values > 0
        self._is_on_piece = True  # Whether the last step is the minimiser of `_system`.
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
                and not self._hinges
            ):
                self._interior = InteriorPoint(self._system, steps.polytope)

    @property
    def _favours_speed(self) -> bool:
        return self.model.is_network and not self.settings.is_careful

    def _read_jacobian(self) -> ScaledJacobian:
        return self.model.jacobian()

    def _build_system(self, jacobian: ScaledJacobian) -> System:
        model, steps_below_noise = self.model, self.memory.get("steps_below_noise", 0)
        is_rough = self._favours_speed and steps_below_noise < TUNED.steps_before_qr
        if model.size <= (TUNED.qr_network_parameters if is_rough else TUNED.qr_parameters):
            return Triangular(model, jacobian)
        # Linear rows enlarge JJᵀ, which must serve all the same where JᵀJ would not fit.
        is_wide = model.rows + model.set.rows < model.size or model.size > MAX_DENSE_SIDE
        return (Kernel if is_wide else NormalEquations)(model, jacobian)

    def solve(self, damping: float) -> Step:
        self._solves, self._mixer = 0, Mixer(TUNED.anderson_depth)
        if self._hinges:
            piece = functools.partial(self._solve_piece, damping)
            u, reduction, self._is_on_piece = across_kinks(self._hinges, piece, self._zeros)
            self.meets_condition_1 = not self._steps.curved  # Its gradient step sees no kink.
        else:
            system, u = self._solve_piece(damping)
            reduction = -system.precise_value(u)
        if self._system.is_damping_below_noise:
            self.memory["steps_below_noise"] = self.history.memory.get("steps_below_noise", 0) + 1
        self._step = u
        return Step(u.to(self.model.gradient), reduction, float(u.dot(u)), self._solves)

    def _solve_piece(self, damping: float, active: Tensor | None = None) -> tuple[System, Tensor]:
        if not (active is None or self._active is None or torch.equal(active, self._active)):
            self._system, self._active = self._build_system(self._jacobian.piece(active)), active
        self._system.damping, self._system.drops_noise = damping, self.settings.drops_noise
        u = self._interior_step(self._interior) if self._interior else None
        if self._interior:
            self._solves, self._interior.solves = self._interior.solves, 0
        if u is None:
            self._interior = None
            u, solves = self._exact_step()
            self._solves += solves
        return self._system, u

    def corrected(self, trial: Trial) -> Tensor | None:
        if not self._is_on_piece:
            return None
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


# The subproblem with rows that count only above 0. Its model is piecewise quadratic.
#
# With z = F + Ju before that cut, a `System` is the piece on which a given set of rows is active.
# Semismooth Newton steps with an exact line search go from piece to piece.

Piece = Callable[[Tensor], tuple[System, Tensor]]  # From the active rows, with its minimiser.


def across_kinks(hinges: Hinges, piece: Piece, u: Tensor) -> tuple[Tensor, float, bool]:
    """From u = 0: a step, its predicted reduction, and whether it is the last piece's minimiser."""
    z = start = hinges.values
    for _ in range(TUNED.kink_iterations):
        system, target = piece(active := z > 0)
        end = start + hinges.image(target)
        if is_exact := torch.equal(end > 0, active):
            u, z = target, end
            break
        move = target - u
        slope, bend = system.gradient(u).dot(move), system.product(move).dot(move)
        if not slope < 0:
            break
        length = _best_length(slope, bend, z, end - z)
        u, z = u.lerp(target, length), z.lerp(end, length)

    def off_piece(z: Tensor) -> float:
        return 0.5 * float(z.square().dot((z > 0).to(z) - active.to(z)))

    return u, off_piece(start) - off_piece(z) - system.precise_value(u), is_exact


def _best_length(slope: Tensor, bend: Tensor, z: Tensor, change: Tensor) -> Tensor:
    """Up to 1. At each kink on the way, the curvature gains or loses that row's."""
    crosses = (z > 0) != (z + change > 0)
    kinks, order = (-z / change)[crosses].sort()
    gains = (change * change.abs())[crosses][order]
    slopes = torch.cat([slope[None], -gains * kinks]).cumsum(0)
    bends = torch.cat([bend[None], gains]).cumsum(0)
    ends = torch.cat([kinks, torch.ones_like(slope)[None]])
    index = (slopes + bends * ends < 0).sum().clamp(max=len(kinks))
    return (-slopes[index] / bends[index]).nan_to_num(0).clamp(0, 1)
