"""`least_squares`: the functional face, for one fit or many, with gradients through the answer."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .core.arguments import flag
from .core.statuses import Status
from .fitting.batch.models import STATUSES, starting_points
from .fitting.batch.rounds import MAX_PARAMETERS, Batch
from .fitting.covariance import Rows, check_unchanged, covariance, covariances, losses_in
from .fitting.family import Family
from .fitting.implicit import Solutions, connected
from .optimizer import LMMM
from .projections.base import BoundsOf, ConvexSet, Projection, as_set, is_projection
from .projections.box import Box
from .records import Fit
from .run.minimization import checked_limits
from .run.transaction import isolated


class _Found(NamedTuple):
    solutions: Solutions
    steps: Tensor
    status: Status | tuple[Status, ...]
    covariance: Callable[[bool], tuple[Tensor, list[str]]]
    violation: float = 0.0
    multipliers: tuple[Tensor, ...] = ()


@torch.compiler.disable
def least_squares(
    fn: Callable[..., Any],
    x0: Tensor,
    args: Sequence[Any] = (),
    *,
    projection: Projection | None = None,
    in_dims: Any = None,
    max_steps: int | None = None,
    tol: float | None = None,
    progress: bool = False,
) -> Fit:
    """Minimise ½‖fn(x, *args)‖² over x, for one data set or for many at once.

    This is the counterpart of SciPy's `least_squares` and `curve_fit`. The answer's `x` and `loss`
    are differentiable by `args`, by any other tensor that `fn` uses, and by the bounds of a `Box`.

    Args:
        fn: Returns the residual, in any form that a closure of `LMMM` may. In a batch it is called
            under `torch.vmap`, so write it for one fit. A single fit may also return constraints
            such as `at_most`, and then has neither gradients nor a covariance.
        x0: The start, as one float32 or float64 tensor. It is not changed.
        args: Further arguments of `fn`, such as the data.
        projection: A set or a projection function for x. A batch takes only a `Simplex`, whose
            `dim` is that of one fit's x, or a `Box`, whose bounds may differ from fit to fit.
        in_dims: Makes a batch, as in `torch.vmap` over `(x0, *args)`. An entry of None shares that
            argument among all fits, and 0 gives each fit one row of it. Without it, there is one
            fit.
        max_steps: The most steps for each fit. The default is 1000.
        tol: A fit has converged once the norm of its projected gradient is at most this. By
            default, it goes as far as the dtype allows.
        progress: Whether to show a progress bar.

    Returns:
        The solution, its loss and its status. Check `success` before you use it.

    Raises:
        TypeError: If `x0` is not a float32 or float64 tensor, or `args` is not a tuple.
        ValueError: If a single fit's residual is NaN at the start, or a batch is given any other
            set or more than 1,000 parameters for each fit. In a batch, a fit with NaN gets the
            status "not_finite" instead.

    Examples:
        >>> t = torch.linspace(0, 2, 20)
        >>> def residual(p, y):
        ...     return p[0] * torch.exp(-p[1] * t) - y
        >>> fit = least_squares(residual, torch.ones(2), (3 * torch.exp(-2 * t),))
        >>> fit.x.round(decimals=3)
        tensor([3., 2.])

        With `in_dims`, each row of the data is a fit of its own.

        >>> Y = torch.stack([3 * torch.exp(-2 * t), 5 * torch.exp(-t)])
        >>> least_squares(residual, torch.ones(2), (Y,), in_dims=(None, 0)).status
        ('converged', 'converged')
    """
    _check(fn, x0, args, projection)
    limit, tol = checked_limits(max_steps, tol)
    flag("progress", progress)
    wants_graph, bounds = torch.is_grad_enabled(), None
    if isinstance(projection, ConvexSet):
        projection._follow_edits()
        projection, bounds = projection._take_gradients()
        _check_constant(projection, wants_graph)

    def work(functions: Sequence[Callable[..., Any]]) -> Fit:
        family = Family(functions[0], x0, tuple(args), in_dims)
        if not family.size:
            raise ValueError(f"x0 has no entries to fit: its shape is {tuple(x0.shape)}.")
        found = (_many if family.is_batched else _single)(family, projection, limit, tol, progress)
        with torch.set_grad_enabled(wants_graph):
            return _answer(family, found, bounds)

    return isolated(work, [fn], x0.device, is_shared=False)


def _answer(family: Family, found: _Found, bounds: BoundsOf | None) -> Fit:
    solutions = found.solutions
    x, loss = solutions.x, solutions.loss
    if torch.is_grad_enabled() and found.multipliers:
        if bounds or family.uses_other_gradients(x[:, 0].reshape(family.shape)):
            raise ValueError(
                "A fit with constraints on outputs is not differentiable, and its data or bounds "
                "require grad. Detach them, or fit under torch.no_grad()."
            )
    elif torch.is_grad_enabled() and family.count:
        x, loss = connected(family, solutions, bounds)
    x = x.T.reshape(family.count, *family.shape)
    # Copies, so that the user may write to them.
    fields = (
        t.clone(memory_format=torch.contiguous_format)
        for t in (x, loss, solutions.success, found.steps)
    )
    x, loss, success, steps = (t if family.is_batched else t[0] for t in fields)
    return Fit(
        x, loss, success, steps, found.status, found.covariance, found.violation, found.multipliers
    )


def _check(fn: object, x0: object, args: object, projection: object) -> None:
    if not callable(fn):
        raise TypeError(
            f"fn must be a function of (x, *args) that returns the residual, got {fn!r}."
        )
    if not (isinstance(x0, Tensor) and x0.dtype in (torch.float32, torch.float64)):
        raise TypeError(
            f"x0 must be one float32 or float64 tensor, got {getattr(x0, 'dtype', type(x0))}. Use "
            "torch.tensor([1.0, 2.0]), and torch.view_as_complex within fn for complex parameters."
        )
    if not isinstance(args, tuple | list):
        raise TypeError(f"args must be a tuple, got {type(args)}. For one argument, write (y,).")
    if not (projection is None or is_projection(projection)):
        raise TypeError(
            "projection must be a set such as Box(lower, upper), a function from tensor to tensor, "
            f"or None; got {projection!r}."
        )


def _check_constant(projection: ConvexSet, wants_graph: bool) -> None:
    for part in projection._parts if wants_graph else ():
        if part._untrained:
            raise ValueError(
                f"{part._untrained[0]} of {type(part).__name__} requires grad, but a fit is "
                "differentiable only by the bounds of a Box that is the whole projection. Pass "
                ".detach() to hold it constant, or fit under torch.no_grad()."
            )


def _single(
    family: Family, projection: Projection | None, limit: Any, tol: float | None, progress: bool
) -> _Found:
    x = family.start.reshape(family.shape).clone().requires_grad_()
    optimizer, closure = LMMM([("x", x)], projection=projection), family.closure(x)
    result = optimizer.minimize(closure, max_steps=limit, tol=tol, progress=progress)
    problem = optimizer._describe(closure)
    feasible, point = problem.feasible, x.detach().reshape(-1)
    lower, upper = feasible.bounds or (-math.inf, math.inf)

    def covariance_later(absolute_sigma: bool) -> tuple[Tensor, list[str]]:
        if not result.success:
            reason = f'The fit has ended as "{result.status}", so its covariance is NaN.'
            return point.new_full((len(point),) * 2, math.nan), [f"{reason} {result.message}"]
        inspect = partial(optimizer._stepper.inspect, problem)
        inspect(partial(check_unchanged, loss=result.loss))
        return covariance(inspect, absolute_sigma)

    solutions = Solutions(
        x=point[:, None],
        loss=point.new_ones(1) * result.loss,
        success=point.new_full((1,), result.success, dtype=torch.bool),
        is_free=((lower < point) & (point < upper))[:, None],
        eps=feasible.layout.eps,
        feasible=None if feasible.is_box else feasible,
    )
    steps = point.new_full((1,), sum(r.accepted for r in result.history), dtype=torch.int64)
    return _Found(
        solutions, steps, result.status, covariance_later, result.violation, result.multipliers
    )


def _many(
    family: Family, projection: Projection | None, limit: Any, tol: float | None, progress: bool
) -> _Found:
    if family.size > MAX_PARAMETERS:
        raise ValueError(
            f"With in_dims, a fit may have {MAX_PARAMETERS:,} parameters, and these have "
            f"{family.size:,}. Call least_squares on each fit, without in_dims, which is faster."
        )
    starts = starting_points(family, as_set(projection or Box()))
    batch = Batch(family, starts, limit, tol)
    answers = batch.run(progress)
    loss = 0.5 * answers.norm.square()
    solutions = Solutions(
        answers.x, loss, answers.success, answers.is_free, batch.eps, sums=starts.sums
    )
    status = tuple(map(STATUSES.__getitem__, answers.status.tolist()))
    kinds = losses_in(family, answers)
    rows = Rows(family, starts, kinds) if kinds or batch.may_mix_noises else None
    later = partial(covariances, answers, starts.sums, batch.rows, batch.eps, rows)
    return _Found(solutions, answers.steps, status, later)
