"""What a closure may return, and what to tell the user when it returns something else."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor

from ..core.deadline import is_from_check
from ..outputs import OutputConstraint, leaves_of

T = TypeVar("T")
Closure = Callable[[], Any]
DOMAIN_ERRORS = ValueError, ArithmeticError, AssertionError, torch.linalg.LinAlgError

WHAT_A_CLOSURE_IS = (
    "A closure takes no argument and returns the residual (prediction minus target) as a tensor, "
    "or a tuple, list or dict of tensors: opt.step(lambda: model(x) - y)."
)
NOT_A_LOSS = (
    "Return the residual, such as model(x) - y: LMMM squares, sums and differentiates it. For a "
    "classifier, return torch_lmmm.losses.cross_entropy(logits, target). For any other loss, "
    'compute it with reduction="none" and return torch_lmmm.losses.from_loss(values). For a '
    "single residual use shape (1,). Or train as with Adam: call loss.backward() and then step(), "
    "with the default solver."
)


class ClosureError(ValueError):
    """The closure cannot be optimised as it is written."""


class NotTwiceDifferentiable(ClosureError):
    """Products Ju cannot be had from the backward pass."""


class NotFinite(ClosureError):
    """A derivative is NaN, which cutting singular entries may cure."""


class HasOutputConstraints(ClosureError):
    """Only `minimize` can go on from here."""


class Hinged(list[Tensor]):
    """A closure's terms, whose last `rows` entries count only where they are above 0."""

    rows = 0


def is_out_of_memory(error: BaseException) -> bool:
    """Only CUDA's allocator raises an error of its own class."""
    words = "allocate memory", "out of memory", "not enough memory", "bad_alloc"
    is_typed = isinstance(error, torch.OutOfMemoryError | MemoryError)
    return is_typed or (type(error) is RuntimeError and any(w in str(error) for w in words))


def unless_unreadable(read: Callable[[], T]) -> T | None:
    """For a shortcut through autograd's graph. A real fault shows again in the plain products."""
    try:
        return read()
    except (RuntimeError, AttributeError, LookupError, TypeError, ValueError) as error:
        if is_out_of_memory(error) or is_from_check(error):
            raise
    return None


def nan_product_error() -> NotFinite:
    return NotFinite(
        "A product with the Jacobian is NaN although the gradient is finite. The usual cause is "
        "the std, or a norm other than the Euclidean one, of an exact 0: add a small constant."
    )


def as_closures(closure: Closure | Sequence[Closure] | None) -> list[Closure]:
    """The row blocks that the user passed, as a list."""
    closures: list[Any] = list(closure) if isinstance(closure, list | tuple) else [closure]
    for entry in closures:
        if not callable(entry):
            got = "no closure" if entry is None else f"a {type(entry).__name__}"
            raise TypeError(
                f"LMMM needs a residual closure but got {got}. {WHAT_A_CLOSURE_IS} Only step() "
                "can work from .grad, and not with LMMM.paper, an LM solver, minibatches=False or "
                "a process_group, which DistributedDataParallel does not need."
            )
    return closures


def flat_terms(output: object, device: torch.device) -> list[Tensor]:
    """Real vectors, from whatever the closure returned."""
    if isinstance(output, Tensor) and output.ndim == 0:
        raise ClosureError(
            f"The closure returned a 0-d tensor, which looks like a loss. {NOT_A_LOSS}"
        )
    # The backward of `view_as_real` fails on a gradient that follows an odd number of entries.
    parts = (torch.stack([t.real, t.imag], -1) if t.is_complex() else t for t in tensors_in(output))
    return [part.reshape(-1).to(device) for part in parts]


def joined(parts: list[Tensor], dtype: torch.dtype, device: torch.device) -> Tensor:
    """One vector, at least as precise as `dtype`."""
    if not parts:
        return torch.zeros(0, dtype=dtype, device=device)
    residual = parts[0] if len(parts) == 1 else torch.cat(parts)
    return residual.to(torch.promote_types(residual.dtype, dtype))


def tensors_in(output: object) -> Iterator[Tensor]:
    for leaf in leaves_of(output):
        if isinstance(leaf, OutputConstraint):
            raise HasOutputConstraints(
                f"The closure returned a constraint, {leaf.name}, which only minimize and a single "
                "least_squares take. For step, a batch of fits, error bars or gradients through a "
                "fit, write it as a projection, or as a residual with a weight."
            )
        if not isinstance(leaf, Tensor):
            got = "None" if leaf is None else f"a {type(leaf).__name__}"
            raise ClosureError(f"The closure returned {got}. {WHAT_A_CLOSURE_IS}")
        yield leaf


def check_trainable(rows: float, varies: bool) -> None:
    if not rows:
        raise ClosureError("The residual has no entries. Check the batch and any mask.")
    if not varies:
        raise ClosureError(
            "The residual depends on none of the optimizer's parameters. Compute it from them "
            "inside the closure, without detach() or torch.no_grad()."
        )


def not_finite_error(residual: Tensor) -> ClosureError:
    count = int((~residual.isfinite()).sum())
    if not count:
        return ClosureError("The norm of the residual overflows. Rescale the residual.")
    return ClosureError(
        f"{count} of the residual's {residual.numel()} entries are NaN or infinite at the current "
        "parameters. If the data have gaps, index with the mask, as in (W @ H - X)[mask]: "
        "multiplying by it keeps NaN. Otherwise start where the model is defined."
    )
