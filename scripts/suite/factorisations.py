"""Matrix factorisations: MNIST images with and without gaps, and a table of sparse ratings."""

import math
import warnings
from collections.abc import Callable
from pathlib import Path
from statistics import geometric_mean

import torch
from sklearn.decomposition import NMF
from sklearn.exceptions import ConvergenceWarning
from torch import Tensor, nn

from networks import mnist
from report import table
from resources import in_new_processes, peak_megabytes
from suite import curves, peers, tuning
from suite.loops import without_denormals
from suite.outcome import Entry, Outcome, number
from suite.plan import FIRST_SEED, Plan
from suite.problem import Problem, Rows, half_square, take
from torch_lmmm import NonNegative

RANKS = {"full": (10, 20, 30, 45, 60), "quick": (10, 30), "smoke": (2,)}
SLACK = 1.002  # Runs end in different local minima, so a loss within this factor counts as equal.
TIME_LIMIT = 20.0
ADAM_ON_RATINGS = peers.adam((16_384, 131_072), first_rate=0.02)

Rival = Callable[[Problem, Plan], object]  # Takes the problem's factors to its result.


def nmf(seed: int, missing: float = 0.0, indexed: bool = False, rank: int = 30) -> Problem:
    """2000 MNIST images. With `indexed`, LMMM's closure selects the known entries."""
    torch.manual_seed(seed)
    matrix = mnist()[torch.randperm(len(mnist()))[:2000]]
    is_known = torch.rand_like(matrix) >= missing
    mask, size = is_known.float(), (matrix[is_known].mean() / rank).sqrt()
    factors = nn.Module()  # They start as in scikit-learn's "random" initialisation.
    factors.left = nn.Parameter(size * torch.randn(len(matrix), rank).abs())
    factors.right = nn.Parameter(size * torch.randn(rank, 784).abs())

    def misfit(rows: Rows) -> Tensor:
        return take(factors.left, rows) @ factors.right - take(matrix, rows)

    def masked(rows: Rows) -> Tensor:
        return take(mask, rows) * misfit(rows) if missing else misfit(rows)

    return Problem(
        factors,
        (lambda rows: misfit(rows)[take(is_known, rows)]) if indexed else masked,
        len(matrix),
        {"loss": lambda: float(half_square(masked(None)))},
        NonNegative(),
        ("left", "right"),
        direct_loss=lambda rows: half_square(masked(rows)),
        data=(matrix,),
    )


def sweeps_of_scikit_learn(count: int) -> Rival:
    def run(problem: Problem, plan: Plan) -> None:
        (matrix,), (left, right) = problem.data, problem.held()
        model = NMF(len(right), init="custom", max_iter=2 if plan.is_smoke else count, tol=0)
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            found = model.fit_transform(matrix.numpy(), W=left.data.numpy(), H=right.data.numpy())
        left.data, right.data = torch.from_numpy(found), torch.from_numpy(model.components_)

    return run


def steps_of_adam(problem: Problem, plan: Plan) -> None:
    """On full batches, at the rate that is best for them at rank 30."""
    rate = tuning.setting_for(plan.settings, "nmf-masked", adam := peers.adam(()))["rate"]
    steps, step = 2 if plan.is_smoke else 500, adam.start(problem, rate)
    for index in range(steps):
        step(None, (index + 0.5) / steps)


def over_ranks(name: str, rivals: list[Rival], missing: float, seed: int, plan: Plan) -> Outcome:
    """The time to each rival's loss, beside that rival's time. A miss counts as the time limit."""
    ours, theirs, limit = [], [], plan.limit(TIME_LIMIT)
    with without_denormals():
        for rival in rivals:
            for rank in RANKS[plan.mode]:
                problem = nmf(seed, missing, rank=rank)
                started = plan.clock()
                rival(problem, plan)
                theirs.append(plan.clock() - started)
                goal = SLACK * problem.error()
                curve = curves.minimized(nmf(seed, missing, rank=rank), limit, goal, plan.clock)
                ours.append(min(curves.time_to(curve[1:], goal), limit))
    shares = " / ".join(number(a / b) for a, b in zip(ours, theirs, strict=True))
    notes = f"over the peer's, by rank: {shares}", f"{ours.count(limit)} not in {limit:g} s"
    entry = Entry("LMMM", geometric_mean(ours), notes=notes)
    return Outcome("seconds to the peer's loss", entry, [Entry(name, geometric_mean(theirs))])


class _Ratings(nn.Module):
    def __init__(self, users: int, items: int, rank: int) -> None:
        super().__init__()
        self.users, self.items = (nn.Parameter(0.1 * torch.randn(n, rank)) for n in (users, items))
        self.user_bias, self.item_bias = (nn.Parameter(torch.zeros(n)) for n in (users, items))

    def forward(self, user: Tensor, item: Tensor) -> Tensor:
        look_up = nn.functional.embedding
        product = (look_up(user, self.users) * look_up(item, self.items)).sum(1)
        return product + self.user_bias.index_select(0, user) + self.item_bias.index_select(0, item)


def ratings(seed: int, count: int = 10**6) -> Problem:
    """Simulated and centred, from 20,000 users of 5,000 items. Some have thousands, some none."""
    torch.manual_seed(seed)
    sizes, rank, noise, total = (20_000, 5000), 16, 0.5, count + count // 10
    user, item = (torch.multinomial((1.2 * torch.randn(n)).exp(), total, True) for n in sizes)
    truth, model = _Ratings(*sizes, rank).requires_grad_(False), _Ratings(*sizes, rank)
    for factor in truth.users, truth.items:
        factor *= 6 * torch.logspace(0, -0.5, rank)
    for bias in truth.user_bias, truth.item_bias:
        bias.normal_(0, 0.3)
    stars = truth(user, item) + noise * torch.randn(total)
    known, unseen = zip(*(column.split(count) for column in (user, item, stars)), strict=True)

    def residual(rows: Rows, data: tuple[Tensor, ...] = known) -> Tensor:
        user, item, stars = (take(column, rows) for column in data)
        return model(user, item) - stars

    figures = {
        "held-out RMS error": lambda: math.sqrt(residual(None, unseen).square().mean()),
        "training RMS error": lambda: math.sqrt(residual(None).square().mean()),
    }
    return Problem(model, residual, count, figures, penalty=2.0)


def _peak_on_ratings(method: str, mode: str, settings: Path) -> float:
    plan = Plan(mode, settings=settings)

    def train(problem: Problem, steps: int) -> None:
        if method == "Adam":
            setting = tuning.setting_for(plan.settings, "ratings", ADAM_ON_RATINGS)
            step = ADAM_ON_RATINGS.start(problem, setting["rate"])
            for rows in torch.randperm(problem.samples).split(setting["batch"]):
                step(rows, 0.5)
            return
        parts = torch.arange(problem.samples).split(100_000)
        blocks = [lambda rows=rows: problem.closure(rows) for rows in parts]
        problem.optimizer().minimize(
            blocks if "blocks" in method else problem.closure, max_steps=steps
        )

    train(ratings(FIRST_SEED, 1000), 1)  # Pays for imports.
    problem = ratings(FIRST_SEED, 1000 if plan.is_smoke else 10**6)
    return peak_megabytes(lambda: train(problem, 12))


def memory_on_ratings(plan: Plan) -> str:
    methods = ["LMMM, 12 steps", "LMMM, 12 steps in blocks of 100,000"]
    rows = [
        [
            method,
            f"{in_new_processes(_peak_on_ratings, (method, plan.mode, plan.settings))[0]:.0f} MB",
        ]
        for method in [*(methods[-1:] if plan.is_smoke else methods), "Adam"]
    ]
    return table(["method", "peak above the data"], rows)
