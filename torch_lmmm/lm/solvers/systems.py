"""Three factorisations of q(u) = ½‖F + Ju‖² + ½λ‖u‖² − ½‖F‖², all in the widest dtype."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ...core.numerics import decomposed, gram, noise
from ..model import PolytopeSteps, QuadraticModel, ScaledJacobian, Trial, along, tangents

Inverse = Callable[[Tensor], Tensor]
_MAX_SHIFTS = 12  # Each is ten times the last, from the rounding of the diagonal up.


@dataclass(frozen=True)
class Barrier:
    """More terms for a move d: slope·d + ½ Σ diagonal·d² + ½‖rows·d‖²."""

    slope: Tensor
    diagonal: Tensor
    rows: Tensor

    def gradient(self, move: Tensor) -> Tensor:
        return self.slope + self.diagonal * move + (self.rows @ move) @ self.rows


class System(ABC):
    """It keeps the factorisation of its last Newton step, for corrections."""

    def __init__(self, model: QuadraticModel, jacobian: ScaledJacobian) -> None:
        self._model, self._jacobian = model, jacobian
        self.damping, self.drops_noise = 0.0, True

    @abstractmethod
    def value(self, u: Tensor) -> float: ...

    def precise_value(self, u: Tensor) -> float:
        return self.value(u)

    @property
    def is_damping_below_noise(self) -> bool:
        """Whether the damping is lost in the rounding of JᵀJ, and QR would do better."""
        return False

    @abstractmethod
    def gradient(self, u: Tensor) -> Tensor: ...

    @abstractmethod
    def product(self, u: Tensor) -> Tensor:
        """(JᵀJ + λI)u."""

    @abstractmethod
    def diagonal(self) -> Tensor:
        """Of JᵀJ."""

    @abstractmethod
    def newton_step(
        self, u: Tensor, free: Tensor, normals: Tensor | None = None, barrier: Barrier | None = None
    ) -> Tensor:
        """The move to the minimiser, among moves of the free entries across no normal."""

    @abstractmethod
    def correction(self, move: Tensor, trial: Trial) -> Tensor:
        """How the minimiser shifts if F is replaced by the trial's residual less J·move."""


class NormalEquations(System):
    """Cholesky's factor of JᵀJ + λI."""

    def __init__(self, model: QuadraticModel, jacobian: ScaledJacobian) -> None:
        super().__init__(model, jacobian)
        self._gram, self._slope = self._form()

    def _form(self) -> tuple[Tensor, Tensor]:
        return self._jacobian.normal_equations()

    def value(self, u: Tensor) -> float:
        return 0.5 * float(u.dot(self.gradient(u) + self._slope))

    @property
    def is_damping_below_noise(self) -> bool:
        return self.damping < torch.finfo(self._gram.dtype).eps * float(self._gram.trace())

    def precise_value(self, u: Tensor) -> float:
        """Under light damping, the rounding of JᵀJ is as large as the whole reduction."""
        if (image_square := self._jacobian.image_square(u)) is None:
            return self.value(u)
        return float(self._slope.dot(u) + 0.5 * self.damping * u.dot(u)) + 0.5 * image_square

    def gradient(self, u: Tensor) -> Tensor:
        return self._slope + self.product(u)

    def product(self, u: Tensor) -> Tensor:
        return u.addmv(self._gram, u, beta=self.damping)

    def diagonal(self) -> Tensor:
        return self._gram.diagonal()

    def newton_step(
        self, u: Tensor, free: Tensor, normals: Tensor | None = None, barrier: Barrier | None = None
    ) -> Tensor:
        self._model.check_time()
        move, inverse = self._factorise(u, free, normals, barrier)
        self._last = u, move, free, normals, barrier, inverse
        return move

    def correction(self, move: Tensor, trial: Trial) -> Tensor:
        """A Newton step from the trial. It meets JᵀJ only through the factor, and so also takes
        out the error that the rounding of JᵀJ left in the first step."""
        start, first, free, normals, barrier, inverse = self._last
        offset = along(move - (start + first), free, normals)
        base = start + first + offset
        gradient = self._slope + self._jacobian.pulled_change(trial) + self.damping * move
        gradient += self.product(base - move) + (barrier.gradient(first + offset) if barrier else 0)
        return offset - inverse(gradient)

    def effective_dimension(self) -> float:
        """Hutchinson's estimate of the trace of (JᵀJ + λI)⁻¹JᵀJ, on the last Newton step's face."""
        probe, (*_, inverse) = noise(self._slope, seed=16), self._last
        return max(0.0, float(probe.dot(inverse(self._gram @ probe))))

    def _factorise(
        self, u: Tensor, free: Tensor, normals: Tensor | None, barrier: Barrier | None
    ) -> tuple[Tensor, Inverse]:
        """The Newton step, and the inverse of the Hessian on the face."""
        matrix, shift, gradient = self._gram, torch.full_like(u, self.damping), self.gradient(u)
        if barrier is not None:
            shift, gradient = shift + barrier.diagonal, gradient + barrier.slope
            matrix = matrix.addmm(barrier.rows.T, barrier.rows) if len(barrier.rows) else matrix
        kept = free.nonzero()[:, 0]
        factor = _cholesky(
            matrix if len(kept) == len(u) else matrix[kept][:, kept],
            shift[kept],
            self.is_damping_below_noise,
        )
        walls, is_whole = None, len(kept) == len(u) and normals is None
        if normals is not None:  # In the factor's coordinates, a projection keeps to the face.
            walls = decomposed(torch.linalg.qr, _solve(factor, normals[kept], upper=False))[0]

        def inverse(vector: Tensor) -> Tensor:
            if is_whole:
                half = _solve(factor, vector[:, None], upper=False)
                return _solve(factor.T, half, upper=True)[:, 0]
            half = _solve(factor, along(vector, free, normals)[kept, None], upper=False)
            half = half if walls is None else half - walls @ (walls.T @ half)
            move = torch.zeros_like(vector).index_copy_(
                0, kept, _solve(factor.T, half, upper=True)[:, 0]
            )
            return along(move, free, normals)

        return -inverse(gradient), inverse


class Triangular(NormalEquations):
    """R of J = QR, which keeps the digits that JᵀJ would lose. Light damping takes R's SVD."""

    def _form(self) -> tuple[Tensor, Tensor]:
        self._matrix, self._residual = self._jacobian.triangular_factor()
        self._decomposed: tuple[Tensor, tuple[Tensor, Tensor, Tensor]] | None = None
        return self._matrix.T @ self._matrix, self._residual @ self._matrix

    def value(self, u: Tensor) -> float:
        image = self._matrix @ u
        return float(image.dot(self._residual + 0.5 * image) + 0.5 * self.damping * u.dot(u))

    precise_value = value

    def gradient(self, u: Tensor) -> Tensor:
        return (self._residual + self._matrix @ u) @ self._matrix + self.damping * u

    def newton_step(
        self, u: Tensor, free: Tensor, normals: Tensor | None = None, barrier: Barrier | None = None
    ) -> Tensor:
        # Parameters that nothing depends on must not move, even by rounding.
        free = free & (self._is_live if normals is None else self._is_live | normals.any(1))
        return super().newton_step(u, free, normals, barrier)

    def _factorise(
        self, u: Tensor, free: Tensor, normals: Tensor | None, barrier: Barrier | None
    ) -> tuple[Tensor, Inverse]:
        if self.damping >= self._safe_damping or barrier is not None:
            return super()._factorise(u, free, normals, barrier)
        left, values, right = self._decomposition(free, normals)
        divisors = values.square() + self.damping
        pull = values * ((self._residual + self._matrix @ u) @ left) + self.damping * right @ u
        return -(pull / divisors) @ right, lambda vector: (right @ vector / divisors) @ right

    @cached_property
    def _is_live(self) -> Tensor:
        return (self._matrix != 0).any(0)

    @cached_property
    def _safe_damping(self) -> float:
        """From this up, the normal equations are as accurate as J deserves, and damp its noise."""
        eps = torch.finfo(self._matrix.dtype).eps
        share = max(eps / max(self._model.eps, eps) ** 0.5, self._noise)
        return share * float(self.diagonal().max())

    @cached_property
    def _noise(self) -> float:
        """The relative error of J's entries. A coarser dtype's would cut true directions too."""
        least, most = 4 * torch.finfo(self._matrix.dtype).eps, torch.finfo(torch.float32).eps
        return max(least, min(self._model.eps, most) * self.drops_noise)

    def _decomposition(self, free: Tensor, normals: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
        """The SVD of J on a face, less the directions that are rounding noise."""
        if normals is None and self._decomposed and torch.equal(self._decomposed[0], free):
            return self._decomposed[1]
        basis = None if normals is None else tangents(free, normals)
        columns = self._matrix[:, free] if basis is None else self._matrix[:, free] @ basis
        left, values, rotation = decomposed(torch.linalg.svd, columns, full_matrices=False)
        right = rotation.new_zeros(len(rotation), len(free))
        right[:, free] = rotation if basis is None else rotation @ basis.T
        # Judge each direction against its own columns, which may be weak yet exact.
        kept = values > self._noise * (right.abs() @ self.diagonal().sqrt())
        parts = left[:, kept], values[kept], right[kept]
        self._decomposed = (free, parts) if normals is None else None
        return parts


class Kernel(System):
    """Cholesky's factor of JJᵀ + λI, for fewer rows than parameters."""

    _respond: Inverse

    def __init__(self, model: QuadraticModel, jacobian: ScaledJacobian) -> None:
        super().__init__(model, jacobian)
        self._matrix, self._residual = self._jacobian.whole()
        # Only constrained or penalised columns have weights of their own in a Newton step.
        assert isinstance(model.steps, PolytopeSteps)
        penalty = 0 * model.gradient if model.penalty is None else model.penalty
        self._penalty = penalty.to(self._matrix)
        self._pull = -self._penalty * model.steps.origin.where(self._penalty > 0, 0)
        self._varying = model.steps.constrained_entries | (self._penalty > 0)
        self._columns = self._matrix[:, self._varying]
        steady = self._matrix[:, ~self._varying] if self._columns.numel() else self._matrix
        self._kernel = gram(steady.T, model.check_time)

    def value(self, u: Tensor) -> float:
        image, rest = self._matrix @ u, self._pull + 0.5 * (self._penalty + self.damping) * u
        return float(image.dot(self._residual + 0.5 * image) + rest.dot(u))

    def gradient(self, u: Tensor) -> Tensor:
        rest = self._pull + (self._penalty + self.damping) * u
        return self._residual.addmv(self._matrix, u) @ self._matrix + rest

    def product(self, u: Tensor) -> Tensor:
        return (self._matrix @ u) @ self._matrix + (self._penalty + self.damping) * u

    def diagonal(self) -> Tensor:
        return torch.linalg.vector_norm(self._matrix, dim=0).square() + self._penalty

    def newton_step(
        self, u: Tensor, free: Tensor, normals: Tensor | None = None, barrier: Barrier | None = None
    ) -> Tensor:
        """In the variables z = move / weights, all that is diagonal becomes λI."""
        self._model.check_time()
        matrix = self._matrix
        varying = self._varying
        damping = self.damping
        count = len(self._matrix)
        barrier = barrier or Barrier(0 * u, 0 * u, u.new_zeros(0, len(u)))
        weights = free * (damping / (damping + barrier.diagonal + self._penalty)).sqrt()
        if normals is not None:
            normals = decomposed(torch.linalg.qr, normals * weights[:, None])[0]
        kernel = self._kernel
        if self._columns.numel():
            columns = torch.cat([self._columns, barrier.rows[:, varying]]) * weights[varying]
            columns = along(columns, free[varying], None if normals is None else normals[varying])
            kernel = gram(columns.T, self._model.check_time)
            kernel[:count, :count] += self._kernel
        factor = _cholesky(kernel, torch.full_like(kernel[0], damping))

        def respond(misfit: Tensor) -> Tensor:
            misfit = torch.nn.functional.pad(misfit, (0, len(kernel) - len(misfit)))[:, None]
            dual = _solve(factor.T, _solve(factor, misfit, upper=False), upper=True)[:, 0]
            pull = dual[:count] @ matrix + dual[count:] @ barrier.rows
            return -weights * along(weights * pull, free, normals)

        self._respond = respond
        slope = barrier.slope + self._pull + self._penalty * u
        drift = -weights * along(weights * (u + slope / damping), free, normals)
        return drift + respond(
            torch.cat([self._residual.addmv(matrix, u + drift), barrier.rows @ drift])
        )

    def correction(self, move: Tensor, trial: Trial) -> Tensor:
        return self._respond(
            self._jacobian.residual_change(trial).addmv(self._matrix, move, alpha=-1)
        )


def _cholesky(matrix: Tensor, shift: Tensor, is_doubtful: bool = False) -> Tensor:
    """The lower factor of matrix + diag(shift), which rounding may have left indefinite."""
    rounding = torch.finfo(matrix.dtype).eps * matrix.diagonal()
    for attempt in range(is_doubtful, _MAX_SHIFTS):
        shifted = matrix.clone()
        shifted.diagonal().add_(shift).add_(rounding, alpha=attempt and 10**attempt)
        # The transpose is the layout that LAPACK wants.
        factor, failed = decomposed(torch.linalg.cholesky_ex, shifted.T)
        if not failed:
            return factor
    return (matrix.diagonal() + shift).sqrt().diag()


_solve = torch.linalg.solve_triangular
