"""The `torch.optim` face of the method."""

import math
import warnings
from collections import OrderedDict
from collections.abc import Callable, Mapping, Sequence
from functools import partial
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
from .closure.residual import Closure, ClosureError, HasOutputConstraints, as_closures
from .core.arguments import flag
from .core.ranks import Ranks
from .fitting.covariance import covariance
from .groups import (
    TIED,
    carry_over,
    check_group,
    check_keys,
    check_patterns,
    describe,
    plain_setting,
    tied_names,
    trainable,
    warn_of_unlisted_weights,
)
from .options import Options, explains_unknown_options
from .projections.base import Projection
from .projections.sparsity import GroupLasso
from .records import Result, StepRecord
from .run.feedback import refuse_dropped_batches
from .run.gradients import GradientSteps
from .run.lagrangian import Lagrangian
from .run.minimization import Minimization
from .run.problem import Problem
from .run.stepper import Stepper
from .run.variables import Run

Closures = Closure | Sequence[Closure]
Projections = Projection | Mapping[str, Projection | None] | None
Penalty = float | Mapping[str, float] | None
Sparsity = float | GroupLasso | Mapping[str, float | GroupLasso] | None
_ADAMS_RATES = 0.05  # Below it, a rate was more likely left over than meant.


class LMMM(Optimizer):
    """An optimizer for training under hard constraints, with no learning rate to tune.

    Every iterate is feasible. After `loss.backward()`, `step()` takes a stochastic step, as any
    other optimizer would. Given a closure that returns a residual F, `step` and `minimize` lower
    ½‖F‖² and test each step, and on a fixed objective they use the Levenberg–Marquardt method. The
    last six arguments rarely need setting.

    Args:
        params: Tensors, named tensors such as `model.named_parameters()`, or parameter groups. A
            group may hold "params", "projection", either penalty, "weight_decay", "lr", "name", and
            a trainer's own notes. Parameters are float32, float64, complex64 or complex128, and may
            mix these. A residual needs them on one device. From `.grad`, they may also be bfloat16
            or float16. Those with `requires_grad=False` are left alone, and that may change between
            steps.
        projection: The constraint on each tensor: a set such as `NonNegative()`, or a function that
            projects a tensor onto a closed convex set. With named parameters it may be a dict from
            `fnmatch` patterns to sets, in which `*` also matches dots. Parameters that match no
            pattern are free. Patterns see through the `_orig_mod.` and `module.` of wrappers,
            and any name of a tied weight will do.
        l2_penalty: A number c, which adds ½c‖w‖² to the loss, or a dict from patterns to numbers.
            It counts once in each step, and every reported loss includes it. From `.grad`, it adds
            to whatever loss you differentiated, be that a mean or a sum.
        l1_penalty: A number c, which adds c‖w‖₁ to the loss in the same way, a `GroupLasso`, or a
            dict from patterns to either. Weights become exactly 0.
        weight_decay: Decoupled decay within the set, as strong as AdamW's with the same number in
            steps of the same length. Only stochastic steps take it: others refuse all but 0.
        solver: "auto" chooses by itself. "stochastic" takes one cheap step on each batch, and only
            in `step`. "cg" is preconditioned conjugate gradients, for at most bounds. "direct"
            factorises the dense Jacobian, for at most linear constraints. "pg" is projected
            gradient, and "apg" its accelerated form. For a solver of your own, see `Subproblem`.
        process_group: A `torch.distributed` group whose ranks each supply rows of the residual.
            All ranks then take the same step. `DistributedDataParallel` is for steps from `.grad`,
            and needs no group here.
        lr: Multiplies the length of a step, so that torch's schedulers work. It is not Adam's rate:
            1 is right, and a value below 0.05 gets a warning. It holds from the first step, until
            the samples are known to be the same from step to step.
        minibatches: Whether each step sees new samples. By default that is measured, and a loop's
            first step is a stochastic one, unless there are at most 64 parameters. To a solver that
            you name, any change of the loss between two steps means new samples.
        initial_damping_factor: The first damping is this times ‖F‖. By default, it follows from the
            curvature along the gradient.
        damping_increase: A fixed factor on the damping after a rejected trial. By default, the
            trial's model error decides.
        damping_decrease: The smallest factor on the damping after an accepted step. By default,
            each solver has its own.
        min_damping_factor: The damping stays above this times ‖F‖.
        max_inner_iterations: The most iterations of the solver for one trial. The default is 100,
            and `math.inf` lifts the limit.
        inner_tolerance: A smaller value has an iterative solver solve each subproblem more exactly.
            It is relative to the predicted reduction, and by default about 0.3.

    Raises:
        TypeError: If an option is unknown.
        ValueError: If an option is out of range, a pattern matches no parameter, two patterns match
            the same one, or a set cannot apply to its tensor.

    Examples:
        >>> x = torch.rand(100, 3)
        >>> y = x @ torch.tensor([[2.0], [-1.0], [1.0]])
        >>> model = torch.nn.Linear(3, 1)
        >>> optimizer = LMMM(model.named_parameters(), projection={"weight": NonNegative()})
        >>> optimizer.minimize(lambda: model(x) - y).status
        'converged'
        >>> model.weight[0, 1].item()
        0.0
    """

    @explains_unknown_options
    def __init__(
        self,
        params: ParamsT,
        *,
        projection: Projections = None,
        l2_penalty: Penalty = None,
        l1_penalty: Sparsity = None,
        weight_decay: float = 0.0,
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
        self._stepper = Stepper(options, Ranks(process_group))
        self._from_gradients = GradientSteps(self._stepper)
        self._projection_hooks: dict[int, OrderedDict[int, Projection]] = {}
        self._runs: list[Minimization] = []
        penalties = {"l2_penalty": l2_penalty, "l1_penalty": l1_penalty}
        penalty = {key: value for key, value in penalties.items() if value is not None}
        rates = {"lr": lr, "weight_decay": weight_decay}
        params = [{"params": params}] if tied_names(params) else params
        super().__init__(params, {"projection": projection, **rates, **penalty})
        check_patterns(self.defaults, self.param_groups)
        if isinstance(projection, Mapping):
            warn_of_unlisted_weights(projection, self.param_groups)

    @classmethod
    @explains_unknown_options
    def paper(
        cls,
        params: ParamsT,
        *,
        projection: Projections = None,
        l2_penalty: Penalty = None,
        l1_penalty: Sparsity = None,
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
        """The method exactly as Marumo, Okuno and Takeda (2022) published it.

        It has no scaling, no preconditioner, no corrections and no recovery from a stall. Use it to
        reproduce the paper, as the plain constructor is faster on most problems. The defaults are
        those of its Section 7.2, and so are the fixed η₀ = 1, α_in = 2 and β_in = 0.9.

        Args:
            params: As for `LMMM`.
            projection: As for `LMMM`.
            l2_penalty: As for `LMMM`.
            l1_penalty: As for `LMMM`. Its proximal map takes the projection's place.
            solver: "apg" is Algorithm 3, and "pg" is Algorithm 1. A solver of your own gives
                Algorithm 2.
            process_group: As for `LMMM`.
            minibatches: None or False, as the published method knows no minibatches.
            initial_damping_factor: M₀. The damping is M times ‖F‖.
            damping_increase: α, the factor on M after a rejected trial.
            damping_decrease: β, the factor on M after an accepted one.
            min_damping_factor: M_min, a floor under M.
            max_inner_iterations: T, the most iterations of the solver for one trial.
            inner_tolerance: c. The solver stops once its gradient mapping is below c·λ·‖F‖.

        Returns:
            The optimizer.

        Examples:
            >>> x = torch.ones(1, requires_grad=True)
            >>> LMMM.paper([x], projection=Box(0, 2)).minimize(lambda: x**2 - 9).success
            True
            >>> x.item()
            2.0
        """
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
            params,
            projection=projection,
            l2_penalty=l2_penalty,
            l1_penalty=l1_penalty,
            process_group=process_group,
        )
        optimizer._stepper.options = published
        return optimizer

    @property
    def last_step(self) -> StepRecord | None:
        """The record of the latest step, or None before the first."""
        return self._stepper.last_step

    @torch.compiler.disable
    def step(self, closure: Closures | None = None) -> Any:
        """Take one step, from `.grad` or from a residual.

        It first projects the parameters, if they are not feasible. With a residual, it shortens the
        step as often as it takes for the loss to fall, and never touches `.grad`. If no step can be
        accepted, the parameters stay where they are, and `last_step` says why.

        From `.grad`, it tests nothing. A gradient that is not finite changes nothing, and gets a
        `RuntimeWarning`, which on a GPU can come up to 32 steps later.

        Args:
            closure: None takes a stochastic step from `.grad`. So does a closure that calls
                `backward`, which is called exactly once. Any other returns the residual F: a
                tensor, or a tuple, list or dict of tensors. It is called several times. A list of
                closures gives one residual in row blocks, which saves memory.

        Returns:
            With a residual, the loss ½‖F‖² before the step, as a 0-d tensor. Otherwise whatever the
                closure returned, or None.

        Raises:
            ValueError: If the residual is NaN or infinite, or the closure would give wrong
                derivatives. After any exception, the parameters, buffers and state are as they were
                before the call, so you can skip a batch and go on.

        Examples:
            >>> model = torch.nn.Linear(3, 1)
            >>> optimizer = LMMM(model.parameters())
            >>> for x in torch.randn(20, 50, 3):
            ...     loss = optimizer.step(lambda: model(x) - x.sum(1, keepdim=True))
            >>> loss.item() < 1e-3
            True
            >>> model(x).square().mean().backward()
            >>> optimizer.step()
            >>> optimizer.last_step.solver
            'stochastic'
        """
        self._warn_of_adams_rate("max_lr", self.param_groups)  # `OneCycleLR` sets it.
        stepper = self._stepper
        if not self._runs and stepper.options.takes_gradients and stepper.ranks.count == 1:
            is_usual, output = closure is None, None
            if callable(closure):
                is_usual, output = self._from_gradients.call_if_usual(
                    closure, self._trainable, self.param_groups
                )
            if is_usual:
                self._from_gradients.step(self._trainable())
                return output
        if callable(closure) and not self._runs:
            refuse_dropped_batches()
        problem = self._describe(closure)
        layout = problem.feasible.layout
        try:
            advance = self._runs[-1].advance if self._runs else self._stepper.step
            report = advance(problem)
        except ClosureError:
            self._from_gradients.forget_closures()
            raise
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
        """Take steps on a fixed objective until it has converged, or a limit is reached.

        Networks and factorisations rarely converge to the last digit, so give them a limit. Step
        hooks, and a subclass's `step`, see every step and may replace the closure. Without them or
        a callback, each step reuses the last one's forward pass, which is somewhat faster.

        Args:
            closure: Takes no argument, and returns the residual F: a tensor, or a tuple, list or
                dict of tensors. It must not call `backward`, and is called several times. A list of
                closures gives one residual in row blocks, which saves memory. Beside its residuals,
                a closure may return constraints from `at_most`, `at_least` and `equal_to`.
            max_steps: The most steps. The default is 1000, or no limit if `max_time` is given.
            max_time: The most seconds. A step that overruns this by 5%, and by at least 0.5 s, is
                undone, but a factorisation step keeps its updates so far. One call of the closure,
                its backward pass, your own projection or LAPACK is never interrupted, and the final
                loss may cost one more call.
            tol: The run has converged once the norm of the projected gradient is at most this. By
                default, it goes as far as the dtype allows.
            callback: Gets each step's record, and stops the run by returning a true value.
            progress: Whether to show a progress bar.
            validation: Returns a score, such as a held-out loss, for early stopping. It runs under
                `no_grad` before the first step and after each, and is summed over ranks. However
                the run ends, even by an exception, the parameters, buffers and state go back to the
                lowest score. The result describes that point, but its history has every step. A
                score that is not finite gets a warning, and never sends the run back to its start.
            patience: How many steps without a new lowest score end the run.

        Returns:
            The loss, the status and the history. The solution is in the parameters.

        Raises:
            ValueError: As `step` does, if a limit is out of range, or if the solver is
                "stochastic".
            RuntimeError: If `max_time` ends before the start has been projected onto its sets.

        Examples:
            >>> x = torch.ones(1, requires_grad=True)
            >>> LMMM([x]).minimize(lambda: x**2 - 9, max_time=10).status
            'converged'
            >>> round(x.item(), 3)
            3.0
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

        def reread(last: Problem) -> Problem:
            return self._describe(last.closures)

        def step() -> None:
            self._runs.append(run)
            try:
                with self._stepper.ranks.reporting_errors():
                    self.step(closure)
            finally:
                self._runs.pop()

        try:
            try:
                return run.run(step, reread, progress)
            except HasOutputConstraints:
                pass
            run = Lagrangian.of(run)
            return run.run(step, reread, progress)
        finally:
            torch.autograd.graph.increment_version(run.problem.feasible.layout.parameters)

    @torch.compiler.disable
    def covariance(
        self, closure: Closures | None = None, *, absolute_sigma: bool = False
    ) -> Tensor:
        """The covariance of the fitted parameters. Call it after the fit.

        It is s²(JᵀJ)⁻¹ with s² = ‖F‖²/(n − d), for n residuals and d parameters. A residual that is
        masked to 0 does not count in n. Active bounds and linear constraints count as equations,
        and entries that the data do not determine get an infinite variance. Both of these cases
        give a `RuntimeWarning`.

        With a loss from `losses`, several terms, or derivatives in the closure, it is a sandwich
        estimate that follows each row's own noise where the rows differ. A likelihood's is never
        below the inverse of Fisher's information.

        Args:
            closure: The closure of the fit.
            absolute_sigma: Pass True if the residuals are known to have the variance 1, which sets
                s² to 1, as in SciPy's `curve_fit`.

        Returns:
            A d × d matrix over the trainable parameters, flattened and in their order. A complex
                entry takes two rows. The roots of its diagonal are the standard errors.

        Raises:
            ValueError: If there are more than 5,000 parameters, J is too large to form, or there
                is an `l1_penalty`.

        Examples:
            >>> data, mean = torch.tensor([1.0, 2.0, 3.0, 6.0]), torch.zeros(1, requires_grad=True)
            >>> optimizer = LMMM([mean])
            >>> result = optimizer.minimize(lambda: mean - data)
            >>> optimizer.covariance(lambda: mean - data).sqrt()
            tensor([[1.0801]])
        """
        flag("absolute_sigma", absolute_sigma)
        problem = self._describe(closure)
        matrix, caveats = covariance(partial(self._stepper.inspect, problem), absolute_sigma)
        sizes = problem.feasible.layout.sizes
        if problem.trainable != sorted(problem.trainable):  # A `Joint` has reordered the vector.
            places = torch.tensor(problem.trainable).repeat_interleave(torch.tensor(sizes))
            order = places.argsort(stable=True).to(matrix.device)
            matrix = matrix[order][:, order]
        for caveat in caveats:
            warnings.warn(caveat, RuntimeWarning, stacklevel=3)
        return matrix

    def register_projection_hook(self, group_index: int, fn: Projection) -> RemovableHandle:
        """Replace a group's projection for a while. The group's own one is not applied meanwhile.

        Args:
            group_index: The group's place in `param_groups`.
            fn: A set or a projection function.

        Returns:
            A handle, whose `remove()` brings the earlier projection back.

        Raises:
            IndexError: If there is no such group.

        Examples:
            >>> x = torch.zeros(1, requires_grad=True)
            >>> optimizer = LMMM([x])
            >>> with optimizer.register_projection_hook(0, Box(upper=1)):
            ...     result = optimizer.minimize(lambda: x - 3)
            >>> x.item()
            1.0
        """
        count = len(self.param_groups)
        if not isinstance(group_index, int) or not -count <= group_index < count:
            raise IndexError(
                f"group_index must be an int from 0 to {count - 1}, got {group_index!r}."
            )
        group_index %= count
        check_group(group := self.param_groups[group_index], fn, group_index)
        check_patterns({"projection": fn}, [group | {"projection": fn}])
        hooks = self._projection_hooks.setdefault(group_index, OrderedDict())
        handle = RemovableHandle(hooks)
        hooks[handle.id] = fn
        return handle

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add parameters to those that are trained, as in `torch.optim`.

        Args:
            param_group: A dict with "params", and perhaps the other keys that `LMMM` lists.
                What it leaves out comes from the constructor's arguments.

        Raises:
            TypeError: If the group has an unknown key.
            ValueError: If its set cannot apply to its tensors. The group is then not added.

        Examples:
            >>> a, b = torch.zeros(1, requires_grad=True), torch.zeros(1, requires_grad=True)
            >>> optimizer = LMMM([a])
            >>> optimizer.add_param_group({"params": [b], "projection": NonNegative()})
            >>> result = optimizer.minimize(lambda: (a + 1, b + 1))
            >>> round(a.item(), 3), b.item()
            (-1.0, 0.0)
        """
        index = len(self.param_groups)
        if isinstance(param_group, dict):
            check_keys(param_group, index)
            if tied := tied_names(param_group["params"]):
                param_group[TIED] = tied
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
        """The options and the state, as plain data that `torch.load` accepts by default.

        Projections and solver objects are code, and are not saved.

        Returns:
            A dict for `torch.save` and `load_state_dict`.

        Examples:
            >>> x = torch.zeros(1, requires_grad=True)
            >>> sorted(LMMM([x]).state_dict())
            ['lmmm', 'param_groups', 'state']
        """

        def complete(_: Optimizer, state_dict: dict[str, Any]) -> None:
            for group in state_dict["param_groups"]:
                group.pop("projection", None)
                group.update(plain_setting(group))
            checkpoint.insert(self._packed(), state_dict)

        # As the first hook, so that the user's hooks see the finished dict.
        with self.register_state_dict_post_hook(complete, prepend=True):
            return super().state_dict()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Resume from what `state_dict` returned, in this release or an earlier one.

        The saved options, solver name, rates and penalties replace this optimizer's. The groups
        keep their projections, and there is a warning if one that had a projection has none here.

        Args:
            state_dict: The saved dict.

        Raises:
            ValueError: If it is for other shapes, comes from another optimizer, or is damaged.
                Nothing is changed then.

        Examples:
            >>> x = torch.ones(1, requires_grad=True)
            >>> optimizer, resumed = LMMM([x]), LMMM([x])
            >>> loss = optimizer.step(lambda: x**2 - 9)
            >>> resumed.load_state_dict(optimizer.state_dict())
            >>> resumed.minimize(lambda: x**2 - 9).success
            True
        """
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
                carry_over(own, group)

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
        state = checkpoint.pickle_from_format_1(state) if "_method" in state else dict(state)
        if "lmmm" in state:  # `load_state_dict` comes here too, without it.
            entry, solver, last_step, ranks = state.pop("lmmm")
            memory, options = checkpoint.read(entry, solver)
            self._stepper, self._runs = Stepper(options, ranks or Ranks(None)), []
            self._from_gradients = GradientSteps(self._stepper)
            self._stepper.memory, self._stepper.last_step = memory, last_step
        super().__setstate__(state)
        self.defaults.pop("differentiable", None)  # torch adds it, and it means nothing here.
        for settings in self.defaults, *self.param_groups:
            settings.setdefault("lr", 1.0)
            settings.setdefault("weight_decay", 0.0)
        self._declare_state()

    def _warn_of_adams_rate(self, key: str, groups: Sequence[Mapping[str, Any]]) -> None:
        rates = [group[key] for group in groups if 0 < group.get(key, 1) < _ADAMS_RATES]
        if rates and "rate" not in self._stepper.warned:
            self._stepper.warned.add("rate")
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

    def _trainable(self) -> list[Run]:
        return trainable(self.param_groups, self._projections())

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
