"""The `torch.optim` face of the method."""

import contextlib
import warnings
from collections import OrderedDict
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Self

import torch
from torch import Tensor
from torch.optim.optimizer import (
    Optimizer,
    ParamsT,
    _global_optimizer_post_hooks,
    _global_optimizer_pre_hooks,
)
from torch.utils.hooks import RemovableHandle

from . import checkpoint
from .covariance import covariance
from .groups import check_keys, check_projection, feasible_set
from .linearization.residual import Closure, as_closures
from .method import Method, Problem
from .minimization import Minimization
from .options import make_options
from .projections.base import Projection
from .records import Result, StepRecord

Closures = Closure | Sequence[Closure]


class LMMM(Optimizer):
    """Minimises ½‖F‖² over convex sets by majorization-minimization Levenberg–Marquardt.

    Every iterate is feasible, and the loss never rises beyond rounding. There is no learning rate.

    Args:
        params: tensors, named tensors or parameter groups. A group may hold a "projection".
        projection: the set, or projection function, for groups that name none.
        solver: "auto", "cg", "direct", "apg", "pg", or an object with `solve(subproblem)`.
        process_group: the ranks that each contribute rows of the residual.
        **options: initial_damping_factor, damping_increase, damping_decrease, min_damping_factor,
            max_inner_iterations and inner_tolerance. By default the solver chooses them.
    """

    def __init__(
        self,
        params: ParamsT,
        *,
        projection: Projection | None = None,
        solver: Any = "auto",
        process_group: "torch.distributed.ProcessGroup | None" = None,
        **options: float | None,
    ) -> None:
        if process_group is not None and not isinstance(
            process_group, torch.distributed.ProcessGroup
        ):
            raise TypeError(
                "process_group must be a group that this process belongs to, such as "
                f"torch.distributed.group.WORLD, or None; got {process_group!r}."
            )
        # Wrappers such as Lightning's forward reads but not writes, so none of these is rebound.
        self._method = Method(make_options(solver, False, options), process_group)
        self._projection_hooks: dict[int, OrderedDict[int, Projection]] = {}
        self._runs: list[Minimization] = []
        super().__init__(params, {"projection": projection})

    @classmethod
    def paper(
        cls,
        params: ParamsT,
        *,
        projection: Projection | None = None,
        solver: Any = "apg",
        process_group: "torch.distributed.ProcessGroup | None" = None,
        **options: float | None,
    ) -> Self:
        """The method as published, with the constants of Section 7.2 as defaults."""
        published = make_options(solver, True, options)
        optimizer = cls(params, projection=projection, process_group=process_group)
        optimizer._method.options = published
        return optimizer

    @property
    def last_step(self) -> StepRecord | None:
        """The record of the latest step, or None before the first."""
        return self._method.last_step

    def step(self, closure: Closures | None = None) -> Tensor:  # type: ignore[override]
        """Make one accepted iteration, if there is one to make. Return the loss before it."""
        if self._runs:
            stepped, problem = self._runs[-1].advance(), self._runs[-1].problem
        else:
            problem = self._describe(closure)
            stepped = self._method.step(problem)
            torch.autograd.graph.increment_version(problem.feasible.layout.parameters)
        layout = problem.feasible.layout
        return torch.tensor(stepped.loss_before, dtype=layout.dtype, device=layout.device)

    def minimize(
        self,
        closure: Closures | None = None,
        *,
        max_steps: int | None = None,
        max_time: float | None = None,
        tol: float | None = None,
        callback: Callable[[StepRecord], object] | None = None,
        progress: bool = False,
    ) -> Result:
        """Step until convergence or a limit.

        Args:
            closure: returns the residual. A list of closures gives it in row blocks.
            max_steps: by default 1000, or unlimited if `max_time` is given.
            max_time: in seconds, checked between steps.
            tol: a bound on the gradient mapping's norm. None goes as far as the dtype allows.
            callback: receives each step's record, and stops the run by returning true.
            progress: whether to show a progress bar.
        """
        undisturbed = callback is None and not self._has_step_hooks()
        run = Minimization(
            self._method,
            lambda: self._describe(closure),
            max_steps,
            max_time,
            tol,
            callback,
            undisturbed,
        )

        def step() -> None:
            with self._method.ranks.reporting_errors(), self._running(run):
                self.step(closure)

        try:
            return run.run(step, progress)
        finally:
            torch.autograd.graph.increment_version(run.problem.feasible.layout.parameters)

    def covariance(self, closure: Closures | None = None) -> Tensor:
        """s²(JᵀJ)⁻¹ with s² = ‖F‖²/(n − d), over the trainable entries in parameter order.

        Entries on a bound count as fixed and get zeros. Entries that the data do not determine get
        an infinite variance. Both cases warn.
        """
        problem = self._describe(closure)
        with self._method.inspected(problem) as here:
            matrix, caveats = covariance(here)
        for caveat in caveats:
            warnings.warn(caveat, RuntimeWarning, stacklevel=2)
        return matrix

    def register_projection_hook(self, group_index: int, fn: Projection) -> RemovableHandle:
        """Use `fn` in place of a group's projection, until the handle is removed."""
        count = len(self.param_groups)
        if not isinstance(group_index, int) or not -count <= group_index < count:
            raise IndexError(
                f"group_index must be an int from 0 to {count - 1}, got {group_index!r}."
            )
        group_index %= count
        check_projection(fn, self.param_groups[group_index]["params"], group_index)
        hooks = self._projection_hooks.setdefault(group_index, OrderedDict())
        handle = RemovableHandle(hooks)
        hooks[handle.id] = fn
        return handle

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        index = len(self.param_groups)
        if isinstance(param_group, dict):
            check_keys(param_group, index)
        super().add_param_group(param_group)
        try:
            check_projection(param_group["projection"], param_group["params"], index)
        except (TypeError, ValueError):
            self.param_groups.pop()
            raise

    def state_dict(self) -> dict[str, Any]:
        """Options and state as plain data. Projections are code, and are not saved."""

        def complete(_: Optimizer, state_dict: dict[str, Any]) -> None:
            for group in state_dict["param_groups"]:
                group.pop("projection", None)
            method = self._method
            state_dict[checkpoint.KEY] = checkpoint.pack(
                method.state, method.options, self.param_groups, self._constrained_groups()
            )

        # As the first hook, so that the user's hooks see the finished dict.
        with self.register_state_dict_post_hook(complete, prepend=True):
            return super().state_dict()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Resume from `state_dict()`. The groups keep their projections."""
        projections = [group.get("projection") for group in self.param_groups]
        unpacked: list[Any] = []

        def check(_: Optimizer, state_dict: dict[str, Any]) -> None:
            unpacked.extend(checkpoint.unpack(state_dict, self._method.options, self.param_groups))
            checkpoint.warn_of_lost_projections(state_dict, self._constrained_groups())

        def adopt(_: Optimizer) -> None:
            self._method.state, self._method.options = unpacked
            for group, projection in zip(self.param_groups, projections, strict=True):
                group["projection"] = projection

        with (
            self.register_load_state_dict_pre_hook(check),
            self.register_load_state_dict_post_hook(adopt, prepend=True),
        ):
            super().load_state_dict(state_dict)

    def __getstate__(self) -> dict[str, Any]:
        own = {"_method": self._method, "_projection_hooks": self._projection_hooks, "_runs": []}
        return super().__getstate__() | own

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self.defaults.pop("differentiable", None)  # torch adds it, and it means nothing here.

    def _describe(self, closure: Closures | None) -> Problem:
        """The problem as it is now. What is wrong with it on one rank is raised on all."""
        parameters = [p for group in self.param_groups for p in group["params"]]
        first = next((p for p in parameters if p.requires_grad), torch.empty(0))
        return self._method.align_ranks(lambda: self._read(closure), first.device)

    def _read(self, closure: Closures | None) -> Problem:
        closures, projections = as_closures(closure), self._projections()
        for index, projection in enumerate(projections):
            check_projection(projection, (), index)
        return Problem(closures, *feasible_set(self.param_groups, projections))

    def _projections(self) -> list[Projection | None]:
        """Each group's latest hook, or else its own projection."""
        projections = []
        for index, group in enumerate(self.param_groups):
            hooks = self._projection_hooks.get(index)
            projections.append(next(reversed(hooks.values())) if hooks else group.get("projection"))
        return projections

    def _constrained_groups(self) -> list[int]:
        return [index for index, entry in enumerate(self._projections()) if entry is not None]

    def _has_step_hooks(self) -> bool:
        return type(self).step is not LMMM.step or any(
            (
                self._optimizer_step_pre_hooks,
                self._optimizer_step_post_hooks,
                _global_optimizer_pre_hooks,
                _global_optimizer_post_hooks,
            )
        )

    @contextlib.contextmanager
    def _running(self, run: Minimization) -> Iterator[None]:
        self._runs.append(run)
        try:
            yield
        finally:
            self._runs.pop()
