"""The rules of one step: the paper's or the tuned ones, perhaps for a minibatch or a retry."""

from dataclasses import dataclass, replace

from ..options import Options
from ..solvers.base import Settings
from ..solvers.table import PAPER_SOLVERS, SOLVERS, SolverKind
from ..tuning import TUNED
from .damping import Damping, PaperDamping
from .scaling import ScalingRule


@dataclass(frozen=True)
class Policy:
    solvers: tuple[SolverKind, ...]
    settings: Settings
    damping: type[Damping] = Damping
    scaling: ScalingRule = ScalingRule.CAUTIOUS
    least_damping: float = 0.0
    minibatches: bool | None = None  # None if a change of the residual is to tell.
    judges_standstill: bool = True
    retries: bool = True  # Whether a stall short of a solution gets a fresh start.
    rescues: bool = True  # Whether a lower point that the verdict finds is taken as a step.

    @staticmethod
    def of(options: Options) -> "Policy":
        settings = Settings(options.max_inner_iterations, options.inner_tolerance, options.solver)
        if not options.published:
            return Policy(SOLVERS, settings, minibatches=options.minibatches)
        rules = PaperDamping, ScalingRule.NONE
        return Policy(
            PAPER_SOLVERS, settings, *rules, minibatches=False, retries=False, rescues=False
        )

    def for_minibatch(self, least_damping: float, checks_convergence: bool) -> "Policy":
        # Long solves would fit the batch and not the data, and plain damping generalises better.
        settings = replace(
            self.settings,
            corrects=False,
            refines_subspace=False,
            damps_outputs=False,
            relaxed_below=TUNED.relax_batches_below,
        )
        # One batch that is already fitted is no reason to drop what the others have taught.
        return replace(
            self,
            settings=settings,
            least_damping=least_damping,
            judges_standstill=checks_convergence,
        )

    def for_retry(self) -> "Policy":
        settings = replace(self.settings, favours_speed=False)
        return replace(self, settings=settings, scaling=ScalingRule.BY_COLUMNS, retries=False)
