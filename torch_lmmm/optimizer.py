"""The `torch.optim` face of the method."""

import math
import warnings
from collections import OrderedDict
from collections.abc import Callable, Mapping, Sequence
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

from . import checkpoint, legacy
from .arguments import flag
from .autodiff.ranks import Ranks
from .autodiff.residual import Closure, as_closures
from .fitting.covariance import covariance
from .groups import SCHEDULER_KEYS, check_group, check_keys, check_patterns, describe
from .options import Options, explains_unknown_options
from .projections.base import Projection
from .records import Result, StepRecord
from .run.agreement import Problem
from .run.looping import LoopStepper
from .run.minimization import Minimization

Closures = Closure | Sequence[Closure]
Projections = Projection | Mapping[str, Projection | None] | None
Penalty = float | Mapping[str, float] | None
_ADAMS_RATES = 0.05  # Below it, a rate was more likely left over than meant.


class LMMM(Optimizer):
    """Minimises ½‖F‖² under constraints, by majorization-minimization Levenberg–Marquardt.

    Every iterate is feasible, and the loss never rises beyond rounding. There is nothing to tune.

    Args:
        params: tensors, named tensors or parameter groups. A group may hold its own "projection",
            "l2_penalty" and "lr".
        projection: a set or a projection function, or a dict of them by patterns of names.
        l2_penalty: c, which adds ½c‖w‖² to the objective, or a dict of such by patterns of names.
        solver: "auto", "stochastic", "cg", "direct", "apg", "pg", or an object with
            `solve(subproblem)`.
        process_group: the ranks that each contribute rows of the residual.
        lr: multiplies the length of a minibatch step, for torch's schedulers. It is not Adam's
            rate: 1 is right. Steps on a fixed objective ignore it.
        **options: minibatches, which says whether each step sees new samples; and
            initial_damping_factor, damping_increase, damping_decrease, min_damping_factor,
            max_inner_iterations and inner_tolerance. By default LMMM works them out.
    """

    @explains_unknown_options
    def __init__(
        self,
        params: ParamsT,
        *,
        projection: Projections = None,
        l2_penalty: Penalty = None,
        solver: Any = "auto",
        process_group: "torch.distributed.ProcessGroup | None" = None,
        lr: float = 1.0,
        minibatches: bool | None = None,
        initial_damping_factor: float | None = None,
        damping_increase: float | None = None,
        damping_decrease: float | None = None,
        min_damping_factor: float | None = None,
        max_inner_iterations: float | None = None,
        inner_tolerance: float | None = None,
    ) -> None:
        if process_group is not None and not isinstance(
            process_group, torch.distributed.ProcessGroup
        ):
            raise TypeError(
                "process_group must be a group that this process belongs to, such as "
                f"torch.distributed.group.WORLD, or None; got {process_group!r}."
            )
        options = Options(
            solver,
            minibatches=minibatches,
            initial_damping_factor=initial_damping_factor,
            damping_increase=damping_increase,
            damping_decrease=damping_decrease,
            min_damping_factor=min_damping_factor,
            max_inner_iterations=max_inner_iterations,
            inner_tolerance=inner_tolerance,
        )
        # Wrappers such as Lightning's forward reads but not writes, so none of these is rebound.
        self._stepper = LoopStepper(options, Ranks(process_group))
        self._projection_hooks: dict[int, OrderedDict[int, Projection]] = {}
        self._runs: list[Minimization] = []
        penalty = {} if l2_penalty is None else {"l2_penalty": l2_penalty}
        super().__init__(params, {"projection": projection, "lr": lr, **penalty})
        check_patterns(self.defaults, self.param_groups)

    @classmethod
    @explains_unknown_options
    def paper(
        cls,
        params: ParamsT,
        *,
        projection: Projections = None,
        l2_penalty: Penalty = None,
        solver: Any = "apg",
        process_group: "torch.distributed.ProcessGroup | None" = None,
        minibatches: bool | None = None,
        initial_damping_factor: float | None = 1.0,
        damping_increase: float | None = 2.0,
        damping_decrease: float | None = 0.9,
        min_damping_factor: float | None = 1e-10,
        max_inner_iterations: float | None = 100,
        inner_tolerance: float | None = 1.0,
    ) -> Self:
        """The method as published, with the constants of Section 7.2 as defaults."""
        published = Options(
            solver,
            published=True,
            minibatches=minibatches,
            initial_damping_factor=initial_damping_factor,
            damping_increase=damping_increase,
            damping_decrease=damping_decrease,
            min_damping_factor=min_damping_factor,
            max_inner_iterations=max_inner_iterations,
            inner_tolerance=inner_tolerance,
        )
        optimizer = cls(
            params, projection=projection, l2_penalty=l2_penalty, process_group=process_group
        )
        optimizer._stepper.options = published
        return optimizer

    @property
    def last_step(self) -> StepRecord | None:
        """The record of the latest step, or None before the first."""
        return self._stepper.last_step

    @torch.compiler.disable
    def step(self, closure: Closures | None = None) -> Tensor:
        """Make one accepted iteration, if there is one to make. Return the loss before it."""
        problem = self._describe(closure)
        layout = problem.feasible.layout
        self._warn_of_adams_rate("max_lr", self.param_groups)  # `OneCycleLR` sets it.
        try:
            advance = self._runs[-1].advance if self._runs else self._stepper.step_in_loop
            report = advance(problem)
        finally:
            torch.autograd.graph.increment_version(layout.parameters)
        overflows = report.loss_before > torch.finfo(layout.dtype).max
        loss = math.inf if overflows else report.loss_before
        return torch.full((), loss, dtype=layout.dtype, device=layout.device)

    @torch.compiler.disable
    def minimize(
        self,
        closure: Closures | None = None,
        *,
        max_steps: int | None = None,
        max_time: float | None = None,
        tol: float | None = None,
        callback: Callable[[StepRecord], object] | None = None,
        progress: bool = False,
        validation: Callable[[], float | Tensor] | None = None,
        patience: int = 20,
    ) -> Result:
        """Step until convergence or a limit.

        Args:
            closure: returns the residual. A list of closures gives it in row blocks.
            max_steps: by default 1000, or unlimited if `max_time` is given.
            max_time: in seconds. A step that overruns it by much is undone.
            tol: a bound on the gradient mapping's norm. None goes as far as the dtype allows.
            callback: receives each step's record, and stops the run by returning true.
            progress: whether to show a progress bar.
            validation: scores the model before the first step and after each. However the run
                ends, the parameters and buffers are those of the lowest score.
            patience: how many steps without a new low of that score end the run.
        """
        chained = callback is None and validation is None and not self._has_step_hooks()
        problem = self._describe(closure)
        run = Minimization(
            self._stepper,
            problem,
            max_steps,
            max_time,
            tol,
            callback,
            validation,
            patience,
            chained,
        )

        def step() -> None:
            self._runs.append(run)
            try:
                with self._stepper.ranks.reporting_errors():
                    self.step(closure)
            finally:
                self._runs.pop()

        try:
            return run.run(step, lambda last: self._describe(last.closures), progress)
        finally:
            torch.autograd.graph.increment_version(run.problem.feasible.layout.parameters)

    @torch.compiler.disable
    def covariance(
        self, closure: Closures | None = None, *, absolute_sigma: bool = False
    ) -> Tensor:
        """s²(JᵀJ)⁻¹ with s² = ‖F‖²/(n − d), over the trainable entries in parameter order.

        With `absolute_sigma`, the residuals are known to have variance 1, so s² = 1. Active bounds
        and linear rows count as equations. Entries that the data do not determine get an infinite
        variance. Both cases warn.
        """
        flag("absolute_sigma", absolute_sigma)
        problem = self._describe(closure)
        matrix, caveats = self._stepper.inspect(problem, lambda at: covariance(at, absolute_sigma))
        sizes = problem.feasible.layout.sizes
        if problem.trainable != sorted(problem.trainable):  # A `Joint` has reordered the vector.
            places = torch.tensor(problem.trainable).repeat_interleave(torch.tensor(sizes))
            order = places.argsort(stable=True).to(matrix.device)
            matrix = matrix[order][:, order]
        for caveat in caveats:
            warnings.warn(caveat, RuntimeWarning, stacklevel=3)
        return matrix

    def register_projection_hook(self, group_index: int, fn: Projection) -> RemovableHandle:
        """Use `fn` in place of a group's projection, until the handle is removed."""
        count = len(self.param_groups)
        if not isinstance(group_index, int) or not -count <= group_index < count:
            raise IndexError(
                f"group_index must be an int from 0 to {count - 1}, got {group_index!r}."
            )
        group_index %= count
        check_group(self.param_groups[group_index], fn, group_index)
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
            check_group(param_group, param_group["projection"], index)
            own = {
                key: value
                for key, value in param_group.items()
                if value is not self.defaults.get(key)
            }
            check_patterns(own, [param_group])
            self._warn_of_adams_rate("lr", [param_group])
        except (TypeError, ValueError, UserWarning):
            self.param_groups.pop()
            raise
        self._declare_state()

    def state_dict(self) -> dict[str, Any]:
        """Options and state as plain data. Projections are code, and are not saved."""

        def complete(_: Optimizer, state_dict: dict[str, Any]) -> None:
            for group in state_dict["param_groups"]:
                group.pop("projection", None)
            checkpoint.insert(self._packed(), state_dict)

        # As the first hook, so that the user's hooks see the finished dict.
        with self.register_state_dict_post_hook(complete, prepend=True):
            return super().state_dict()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Resume from `state_dict()`. The groups keep their projections."""
        before = self.param_groups
        unpacked: list[Any] = []

        def check(_: Optimizer, state_dict: dict[str, Any]) -> dict[str, Any]:
            state_dict = checkpoint.extracted(state_dict)
            unpacked.extend(checkpoint.unpack(state_dict, self._stepper.options, self.param_groups))
            checkpoint.warn_of_lost_projections(state_dict, self._constrained_groups())
            return state_dict

        def adopt(_: Optimizer) -> None:
            self._stepper.memory, self._stepper.options = unpacked
            for group, own in zip(self.param_groups, before, strict=True):
                group["projection"] = own.get("projection")
                if isinstance(group["projection"], Mapping):  # Its patterns are for these names.
                    group["param_names"] = own.get("param_names")
                for key in own.keys() & {"l2_penalty", *SCHEDULER_KEYS}:
                    group.setdefault(key, own[key])

        with (
            self.register_load_state_dict_pre_hook(check),
            self.register_load_state_dict_post_hook(adopt, prepend=True),
        ):
            super().load_state_dict(state_dict)

    def __getstate__(self) -> dict[str, Any]:
        stepper = self._stepper
        ranks = stepper.ranks if stepper.ranks.count > 1 else None  # Copies can share a group.
        own = self._packed(), stepper.options.solver, stepper.last_step, ranks
        return super().__getstate__() | {"lmmm": own, "_projection_hooks": self._projection_hooks}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = legacy.pickle_from_format_1(state) if "_method" in state else dict(state)
        if "lmmm" in state:  # `load_state_dict` comes here too, without it.
            entry, solver, last_step, ranks = state.pop("lmmm")
            memory, options = checkpoint.read(entry, solver)
            self._stepper, self._runs = LoopStepper(options, ranks or Ranks(None)), []
            self._stepper.memory, self._stepper.last_step = memory, last_step
        super().__setstate__(state)
        self.defaults.pop("differentiable", None)  # torch adds it, and it means nothing here.
        for settings in self.defaults, *self.param_groups:
            settings.setdefault("lr", 1.0)
        self._declare_state()

    def _warn_of_adams_rate(self, key: str, groups: Sequence[Mapping[str, Any]]) -> None:
        rates = [group[key] for group in groups if 0 < group.get(key, 1) < _ADAMS_RATES]
        if rates and not self._stepper.has_warned_of_rate:
            self._stepper.has_warned_of_rate = True
            warnings.warn(
                f"{key}={rates[0]:g} looks like a rate for Adam. In LMMM it multiplies minibatch "
                f"steps that have the right length already, so they will be {1 / rates[0]:,.0f} "
                f"times too short. Use {key}=1.",
                UserWarning,
                stacklevel=3,
            )

    def _declare_state(self) -> None:
        """`torch.distributed.checkpoint` wants a tensor for each, or it calls `step(None)`."""
        for group in self.param_groups:
            for parameter in group["params"]:
                self.state.setdefault(parameter, {"unused": parameter.new_zeros(1)})

    def _packed(self) -> dict[str, Any]:
        memory, options = self._stepper.memory, self._stepper.options
        return checkpoint.pack(memory, options, self.param_groups, self._constrained_groups())

    def _describe(self, closure: Closures | None) -> Problem:
        """The problem as it is now."""
        parameters = [p for group in self.param_groups for p in group["params"]]
        device = next((p for p in parameters if p.requires_grad), torch.empty(0)).device
        options, steps = self._stepper.options.as_dict(), self._stepper.memory.steps
        return self._stepper.agreement.on(
            lambda: describe(as_closures(closure), self.param_groups, self._projections()),
            device,
            options,
            steps,
        )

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
        own = self._optimizer_step_pre_hooks or self._optimizer_step_post_hooks
        is_overridden = type(self).step is not LMMM.step or "step" in vars(self)
        return bool(
            is_overridden or own or _global_optimizer_pre_hooks or _global_optimizer_post_hooks
        )
