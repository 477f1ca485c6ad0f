"""Ordinary training loops: LMMM and tuned peers get the same batches, and the same CPU time."""

import contextlib
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import torch

from suite import peers
from suite.curves import Curve, Point
from suite.example import Step, run_batches
from suite.outcome import Entry, Outcome, number
from suite.peers import Peer, Setting
from suite.plan import Plan
from suite.problem import Problem, Rows
from suite.races import Budget, Race
from torch_lmmm import LMMM

_WARM_UP = 0.05  # Of a run. By then each problem's schedule is at its peak.


@contextlib.contextmanager
def without_denormals() -> Iterator[None]:
    """They would slow Adam down most, as the moments of dead units decay."""
    torch.set_flush_denormal(True)
    try:
        yield
    finally:
        torch.set_flush_denormal(False)


def lmmm_step(problem: Problem, is_scheduled: bool, with_residual: bool, **options) -> Step:
    """Its schedule is the peers', but for their warm-up, as LMMM has its own."""
    optimizer = problem.optimizer(**options)

    def step(rows: Rows, progress: float) -> LMMM:
        if is_scheduled:
            optimizer.param_groups[0]["lr"] = problem.schedule(max(progress, _WARM_UP))
        if with_residual:
            optimizer.step(lambda: problem.closure(rows))
        else:
            problem.loss(rows).backward()
            optimizer.step()
            optimizer.zero_grad()
        return optimizer

    return step


@dataclass(frozen=True)
class Loop(Race):
    """LMMM is judged at its last iterate, and a peer at the best moment that is measured."""

    is_scheduled: bool = False  # Whether LMMM gets the peers' schedule with a residual too.
    steps: int | None = None  # All get so many, in place of equal time.
    measurements: int = 10
    modules: tuple[str, ...] = ()
    downloads: bool = False  # Whether it needs a model from huggingface.co.

    def _curve(self, problem: Problem, step: Step, plan: Plan) -> tuple[Curve, object]:
        """The figures, with the steps taken so far, and what the last step returned."""
        seconds, results, curve = self.seconds(plan), [], list[Point]()
        seconds = seconds if self.steps is None or plan.is_smoke else self.steps
        clock = time.process_time if self.steps is None else results.__len__
        measurements = 1 if plan.mode in ("tune", "quick") else self.measurements

        def counted(rows: Rows, progress: float) -> None:
            # In the smoke mode one batch is all, and None would give a peer the whole data set.
            results.append(step(torch.arange(problem.samples) if rows is None else rows, progress))

        with without_denormals():
            for spent in run_batches(counted, problem.samples, self.batch, seconds, clock):
                if spent >= seconds * min(1, (len(curve) + 1) / measurements):
                    curve.append(Point(spent, problem.measure() | {"steps": len(results)}))
        return curve, results[-1]

    def peer_curve(self, peer: Peer, setting: Setting, seed: int, plan: Plan) -> Curve:
        problem = self.problem(seed, plan)
        return self._curve(problem, peer.start(problem, **setting), plan)[0]

    def compare(self, peers: list[Entry], seed: int, plan: Plan) -> Outcome:
        problem = self.problem(seed, plan)
        step = lmmm_step(problem, self.is_scheduled or not plan.with_residual, plan.with_residual)
        curve, optimizer = self._curve(problem, step, plan)
        notes = [f"{curve[-1].figures['steps']} steps by {optimizer.last_step.solver!r}"]
        for adam in (peer for peer in peers if peer.name == "Adam" and not self.steps):
            notes.append(f"a step takes {number(_pace(curve) / _pace(adam.curve))} of Adam's")
        ours = Entry("LMMM", curve[-1].value, notes=tuple(notes), curve=curve)
        budget = f"{self.steps} steps" if self.steps else f"{self.seconds(plan):g} s"
        return Outcome(f"held-out loss after {budget}", ours, peers)


def _pace(curve: Curve) -> float:
    return curve[-1].seconds / curve[-1].figures["steps"]


def _with_one_choice(peer: Peer, **choices: object) -> Peer:
    return replace(peer, choices={name: (value,) for name, value in choices.items()})


_ADAM, _SOAP, _MUON = peers.gradient_methods(())
PEERS = (
    replace(_with_one_choice(_ADAM), first_rate=0.005),
    _with_one_choice(_SOAP, max_precondition_dim=256, precondition_frequency=10),
    _with_one_choice(_MUON, matrices="all"),
)


def loop(
    name: str,
    make: Callable[..., Problem],
    batch: int = 128,
    constraint: Callable[[Problem], Problem] | None = None,
    seconds: tuple[float, float | None] = (8, None),
    prefix: str = "loop",
    **details,
) -> Loop:
    """`make` takes the folder of Fashion-MNIST, unless `needs` is None."""

    def build(seed: int, *folder: object) -> Problem:
        torch.manual_seed(seed)
        return constraint(make(*folder)) if constraint else make(*folder)

    details = {"needs": "fashion", "peers": PEERS, "is_scheduled": bool(constraint)} | details
    return Loop(f"{prefix}-{name}", build, budget=Budget(*seconds), batch=batch, **details)
