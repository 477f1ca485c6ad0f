"""Forms of torch functions that have the same values, and better derivatives than torch's own."""

import types
from collections.abc import Callable
from numbers import Real
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional
from torch.utils.weak import WeakIdKeyDictionary

from ..core.arguments import has_graph
from ..core.tuning import SHARED


def _hardsigmoid(input: Tensor, inplace: bool = False) -> Tensor:
    # It saves just what torch's own form saves, which a checkpointed pass recomputes.
    result = (functional.hardtanh(input.clone() if inplace else input, -3, 3) + 3) / 6
    return input.copy_(result) if inplace else result


def linear_as_product(input: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor:
    """For a device whose `linear` records a node of its own, from which J cannot be read."""
    product = input @ weight.t()
    return product if bias is None else product + bias


def _opened(function: Any) -> Callable[..., Any]:
    """A copy of one of torch's Python functions that a mode can see into."""
    names = function.__globals__ | {"has_torch_function": lambda _: False}
    copy = types.FunctionType(function.__code__, names, None, function.__defaults__)
    copy.__kwdefaults__ = function.__kwdefaults__
    return copy


WITH_OPAQUE_LINEAR = {"mps"}
ATTENTION = _opened(functional.multi_head_attention_forward)
TWICE_DIFFERENTIABLE: dict[Any, Callable[..., Tensor]] = {functional.hardsigmoid: _hardsigmoid}

# The entrywise functions whose derivative holds an operand or the result as a factor. Each has a
# test for the finite operands at which that derivative, or the next, is infinite or NaN.
_SMOOTH = """mul multiply div divide true_divide rdiv reciprocal square rsqrt rpow exp exp2 expm1
log log2 log10 log1p sinh cosh sin cos tan tanh atan atanh erf erfc sigmoid expit"""
_TESTS: dict[str, Callable[..., Any]] = {
    _SMOOTH: lambda *_: False,
    "sqrt sinc angle xlogy": lambda *x: x[0] == 0,
    "asin acos arcsin arccos": lambda *x: abs(x[0]) == 1,
    "hypot atan2 arctan2": lambda *x: (x[0] == 0) & (x[1] == 0),
    "pow": lambda *x: (x[0] == 0) & ((x[1].real < 1) | (x[1].real % 1 != 0)),
}
_ENTRYWISE = {name: test for names, test in _TESTS.items() for name in names.split()}
_PLACES = WeakIdKeyDictionary()  # By mask: a copy that shows changes, and its true entries' places.
_LEAST_ROOT = 0.1  # A smaller power of a tiny number is not tiny.
_REGULAR = 0.5  # All of them are smooth here.


def selected(tensor: Tensor, mask: Tensor) -> Tensor:
    """`tensor[mask]`, whose own derivatives would search the mask anew in every product."""
    copy, places = _PLACES.get(mask, (None, None))
    if copy is None or not torch.equal(copy, mask):
        copy, places = _PLACES[mask] = mask.clone(), mask.reshape(-1).nonzero()[:, 0]
    return tensor.reshape(-1).index_select(0, places)


def is_large_selection(tensor: Tensor, mask: object) -> bool:
    if not (isinstance(mask, Tensor) and mask.dtype == torch.bool and mask.shape == tensor.shape):
        return False
    return (
        mask.numel() >= SHARED.cached_mask and mask.device == tensor.device and tensor.requires_grad
    )


def may_recompute() -> bool:
    """Whether hooks on saved tensors are active, as they are within a checkpoint."""
    try:
        with torch.autograd.graph.disable_saved_tensors_hooks(""):
            return False
    except RuntimeError:
        return True


def root_off_zero(name: str, args: tuple[Any, ...], share: str) -> tuple[Any, ...]:
    """The operands of a root, with "all" zeros moved to a tiny number, or the "odd" or "even" ones.

    A loss is linear in a weight w that enters the residual as √w, so it has a derivative at w = 0.
    That shows at any tiny w, whereas cutting the entry would lose it.
    """
    name, exponent = name.strip("_"), args[1] if args[1:] else None
    is_fraction = isinstance(exponent, Real) and _LEAST_ROOT <= float(exponent) < 1
    if not ((name == "sqrt" or (name == "pow" and is_fraction)) and args and has_graph(args[0])):
        return args
    is_lifted, tiny = args[0] == 0, torch.finfo(args[0].dtype).tiny ** 0.5
    if share != "all":
        is_odd = is_lifted.flatten().cumsum(0).view(is_lifted.shape) % 2 == 1
        is_lifted = is_lifted & (is_odd == (share == "odd"))
    return (args[0].add(is_lifted, alpha=tiny), *args[1:])


def _is_inexact(value: object) -> bool:
    return isinstance(value, Tensor) and (value.is_floating_point() or value.is_complex())


def with_singular_entries_cut(
    func: Any,
    name: str,
    args: tuple[Any, ...],
    kwargs: dict[str, Any],
    varies: Callable[[Tensor], bool] = lambda tensor: tensor.requires_grad,
) -> tuple[Tensor, Tensor] | None:
    """The result, with no derivative at the entries where torch's would be 0·∞, and their mask.

    That is the true derivative if the entry is constant, saturates, or is discarded afterwards.
    None if the function is not one that needs this.
    """
    name = name.removeprefix("special_").replace("float_power", "pow")
    is_singular = _ENTRYWISE.get(name.strip("_"))
    kwargs = dict(kwargs)
    args += tuple(kwargs.pop(key) for key in ("input", "other", "exponent") if key in kwargs)
    if is_singular and not kwargs and name[-1] == "_" != name[0]:  # In place.
        twin = getattr(Tensor, func.__name__[:-1])
        found = with_singular_entries_cut(
            twin, twin.__name__, (args[0].clone(), *args[1:]), {}, varies
        )
        return found and (args[0].copy_(found[0]), found[1])
    tensors = [value for value in args if isinstance(value, Tensor)]
    if is_singular is None or kwargs or not any(map(varies, tensors)):
        return None
    if any(tensor.layout != torch.strided for tensor in tensors):
        return None
    plain = func(*(value.detach() if isinstance(value, Tensor) else value for value in args))
    # A NumPy scalar would make NumPy's booleans, which torch takes for numbers.
    cut = ~plain.isfinite() | is_singular(*(float(v) if isinstance(v, Real) else v for v in args))
    for tensor in tensors:
        cut = cut | ~tensor.isfinite().to(cut.device)
    regular = [  # Integers are finite and have no derivative. `where` would round them.
        torch.where(cut, _REGULAR, value.to(plain.device)) if _is_inexact(value) else value
        for value in args
    ]
    return torch.where(cut, plain, func(*regular).to(plain.dtype)), cut
