"""The dense solver on a choice of columns, for a network that has too many."""

from torch import Tensor

from ..model import MAX_DENSE_SIDE, Basis, QuadraticModel, ScaledJacobian, Step, Trial
from ..tuning import TUNED
from .direct import Direct
from .systems import Barrier, NormalEquations, System


class DirectInSubspace(Direct):
    """Each step draws another subspace, which widens as the damping frees more directions."""

    _system: "_InSubspace"

    def prepare(self) -> None:
        # With more columns, JᵀJ would dwarf the rest of a step.
        flops = max(TUNED.widest_flops, TUNED.widest_products * self.model.structure(False).flops)
        most = max(int((flops / self.model.rows) ** 0.5), TUNED.least_columns)
        self._most = min(most, MAX_DENSE_SIDE)
        super().prepare()
        self.model.release_large_graph()

    def _read_jacobian(self) -> ScaledJacobian:
        columns = min(max(self.memory.get("columns", 0), TUNED.least_columns), self._most)
        self._basis = self.model.draw_basis(columns, self.history.steps)
        return self.model.jacobian(self._basis)

    def _build_system(self, jacobian: ScaledJacobian) -> System:
        return _InSubspace(self.model, jacobian, self._basis)

    def solve(self, damping: float) -> Step:
        step = super().solve(damping)
        self.meets_condition_1 = False  # The gradient lies partly outside the subspace.
        wanted = TUNED.oversampling * self._system.equations.effective_dimension()
        self.memory["columns"] = int(wanted) if wanted < self._most else self._most
        self.is_outgrown = wanted > self._most
        return step


class _InSubspace(System):
    """The normal equations of JB, with their vectors as moves of all parameters."""

    def __init__(self, model: QuadraticModel, jacobian: ScaledJacobian, basis: Basis) -> None:
        super().__init__(model, jacobian)
        self._basis, self.equations = basis, NormalEquations(model, jacobian)

    @property
    def _inner(self) -> NormalEquations:
        self.equations.damping = self.damping
        return self.equations

    def value(self, u: Tensor) -> float:
        return self._inner.value(self._basis.reduce(u))

    def precise_value(self, u: Tensor) -> float:
        return self._inner.precise_value(self._basis.reduce(u))

    def gradient(self, u: Tensor) -> Tensor:
        return self._basis.expand(self._inner.gradient(self._basis.reduce(u)))

    def product(self, u: Tensor) -> Tensor:
        return self._basis.expand(self._inner.product(self._basis.reduce(u)))

    def diagonal(self) -> Tensor:
        return self._basis.expand(self._inner.diagonal()).abs()

    def newton_step(
        self, u: Tensor, free: Tensor, normals: Tensor | None = None, barrier: Barrier | None = None
    ) -> Tensor:
        basis = self._basis
        free = basis.diagonal(free.to(u)) > 0.5
        normals = None if normals is None else basis.reduce(normals.T).T
        if barrier is not None:
            slope, rows = basis.reduce(barrier.slope), basis.reduce(barrier.rows)
            barrier = Barrier(slope, basis.diagonal(barrier.diagonal), rows)
        return basis.expand(self._inner.newton_step(basis.reduce(u), free, normals, barrier))

    def correction(self, move: Tensor, trial: Trial) -> Tensor:
        return self._basis.expand(self._inner.correction(self._basis.reduce(move), trial))
