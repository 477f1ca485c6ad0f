"""One residual function over many slices of its arguments."""

from collections.abc import Callable, Iterable
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor
from torch._C._functorch import maybe_current_level
from torch.autograd.forward_ad import unpack_dual
from torch.overrides import TorchFunctionMode
from torch.utils import _pytree as pytree

from ..closure import audit
from ..closure.residual import Closure, ClosureError, flat_terms, is_out_of_memory, joined
from ..closure.rewrites import TWICE_DIFFERENTIABLE, root_off_zero, with_singular_entries_cut
from ..closure.routes import AutogradGraph
from ..closure.tracer import Care
from ..core.arguments import KEEPS_ZERO_WEIGHTS
from ..core.layout import Layout
from ..outputs import leaves_of
from .batch.stacks import new_matrix

# From the d entries of x, each with a value for each fit, to residuals: fits × n.
Residuals = Callable[[Iterable[Tensor]], Tensor]

_VMAP_REMEDY = (
    'fn runs on one fit, but fails on the batch: "{}" If torch.vmap refuses it, use torch.where in '
    "place of `if` and of indexing by a mask, and torch.stack in place of filling a new tensor; "
    "keep .item(), NumPy and random draws outside fn; or call least_squares on each fit, without "
    "in_dims. If one fit raises, have it return NaN instead, as torch.linalg.solve_ex does."
)


class Family:
    """`start` has a column for each fit. Without `in_dims` there is one, and no `vmap`."""

    def __init__(
        self, fn: Callable[..., Any], x0: Tensor, args: tuple[Any, ...], in_dims: Any
    ) -> None:
        self._fn, self.is_batched = fn, in_dims is not None
        leaves, self._tree = pytree.tree_flatten((x0, *args))
        _check_untransformed(leaves)
        self._dims = _dims_of(in_dims, self._tree)
        self.count = _count(leaves, self._dims) if self.is_batched else 1
        # Autograd cannot save what was made in inference mode.
        leaves = [value.clone() if _is_inference(value) else value for value in leaves]
        (x0, dim), *self._arguments = zip(leaves, self._dims, strict=True)
        x0 = x0.detach()
        x0 = x0.expand(self.count, *x0.shape) if dim is None else x0.movedim(dim, 0)
        self.shape, self.size = x0.shape[1:], x0.shape[1:].numel()
        self.start = self.columns(x0)

    def columns(self, tensors: Tensor) -> Tensor:
        """From fits × the shape of one x, to d × fits."""
        return tensors.reshape(self.count, self.size).T

    def residuals(self, fits: Tensor, cuts: bool = False, lifts: str = "") -> Residuals:
        """The function of the fits with these numbers. The options are those of `rewrites`."""
        leaves = [
            v if dim is None else v.index_select(dim, fits.to(v.device))
            for v, dim in self._arguments
        ]
        one = partial(self._residual, partial(_Shortcuts, cuts=cuts, lifts=lifts))

        def many(x: Iterable[Tensor]) -> Tensor:
            whole = torch.stack(entries := tuple(x))
            if not self.is_batched:
                return one(whole[:, 0], tuple(entry[0] for entry in entries), *leaves)[None]
            try:
                return torch.vmap(one, (1, 0, *self._dims[1:]))(whole, entries, *leaves)
            except RuntimeError as error:
                if is_out_of_memory(error):
                    raise
                raise ClosureError(_VMAP_REMEDY.format(error)) from error

        return many

    def _residual(self, mode: Any, x: Tensor, entries: tuple[Tensor, ...], *leaves: Any) -> Tensor:
        x = x.reshape(self.shape)
        arguments = pytree.tree_unflatten([x, *leaves], self._tree)
        output = mode(x, entries).call(self._fn, arguments)
        return joined(flat_terms(output, x.device), x.dtype, x.device).to(x.dtype)

    @cached_property
    def sound_fit(self) -> int:
        """The first whose start and data are finite, or else the first of all."""
        is_sound = self.start.sum(0).isfinite()
        for value, dim in self._arguments:
            if dim is not None:
                others = tuple(range(1, value.ndim + 1))
                is_sound &= value.movedim(dim, 0)[..., None].sum(others).isfinite().to(is_sound)
        return int(is_sound.byte().argmax())

    def closure(self, x: Tensor, detach: bool = True) -> Closure:
        """The sound fit, as a closure of x. It runs without `vmap`."""
        leaves = [v if dim is None else v.select(dim, self.sound_fit) for v, dim in self._arguments]
        leaves = [v.detach() if detach and isinstance(v, Tensor) else v for v in leaves]
        arguments = pytree.tree_unflatten([x, *leaves], self._tree)
        return lambda: self._fn(*arguments)

    def probed(self, x: Tensor, detach: bool) -> AutogradGraph:
        """The graph of that closure. It leaves buffers and random generators as they were."""
        x = x.contiguous()
        return _probed(self.closure(x, detach), x)

    def uses_other_gradients(self, x: Tensor) -> bool:
        """Whether the residual or a constraint on outputs needs a gradient by anything but x."""

        def rows() -> list[object]:
            return [getattr(leaf, "excess", leaf) for leaf in leaves_of(self.closure(x, False)())]

        return _probed(rows, x).output.requires_grad

    def audited(self, point: Tensor) -> AutogradGraph:
        """A fault in fn shows here as itself, and not as one of `vmap`."""
        graph = self.probed(point.reshape(self.shape).clone().requires_grad_(), detach=True)
        if not len(graph.residual):
            raise ClosureError("The residual has no entries. Check the data's shape and in_dims.")
        audit.warn_of_broadcast(graph)
        audit.warn_of_losses(graph)
        audit.check_adjoint(graph, point)
        if graph.is_constant:
            raise ClosureError(
                "The residual does not depend on x. Compute it from fn's first argument, without "
                "detach() or torch.no_grad()."
            )
        return graph


def _probed(closure: Closure, x: Tensor) -> AutogradGraph:
    graph = AutogradGraph(closure, Layout([x], ["x"]), Care())
    graph.trace.effects.undo()
    return graph


def differentiated(residuals: Residuals, x: Tensor) -> Tensor:
    """J's columns and then F, as (d + 1) × n × fits. It takes one product for each column."""
    entries = [entry.detach().requires_grad_() for entry in x]
    with torch.enable_grad():
        values = residuals(entries)
        v = torch.zeros_like(values, requires_grad=True)
        slopes = torch.autograd.grad(values, entries, v, create_graph=True, allow_unused=True)
    result, ones = new_matrix(x, len(x) + 1, values.shape[1]), torch.ones_like(x[0])
    for column, slope in zip(result, slopes, strict=False):
        found = None
        if slope is not None and slope.requires_grad:
            (found,) = torch.autograd.grad(slope, v, ones, retain_graph=True, allow_unused=True)
        column.zero_() if found is None else column.copy_(found.T)
    result[-1] = values.T
    return result


class _Shortcuts(TorchFunctionMode):
    """Gives x[k] as the entry that x was stacked from, and perhaps cuts singular entries.

    The product for a column then passes only through the operations that its entry reaches.
    """

    def __init__(self, x: Tensor, entries: tuple[Tensor, ...], cuts: bool, lifts: str) -> None:
        super().__init__()
        self._lifts = lifts
        self._vector, self._entries, self._cuts = x if x.ndim == 1 else None, entries, cuts

    def call(self, fn: Callable[..., Any], arguments: Any) -> Any:
        token = KEEPS_ZERO_WEIGHTS.set(bool(self._lifts))
        try:
            with self:
                return fn(*arguments)
        finally:
            KEEPS_ZERO_WEIGHTS.reset(token)

    def __torch_function__(self, func: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, name = kwargs or {}, getattr(func, "__name__", "")
        if self._vector is not None and args and args[0] is self._vector and not kwargs:
            if name == "__getitem__" and type(args[1]) is int:
                return self._entries[args[1]]
            if name == "unbind":
                return self._entries
        if name == "view_as_complex" and args and args[0].shape[-1:] == (2,):
            return torch.complex(*args[0].unbind(-1))  # A fit's entries do not lie side by side.
        func = TWICE_DIFFERENTIABLE.get(func, func)
        if self._lifts and (name[-1:] != "_" or name[0] == "_"):
            args = root_off_zero(name, args, self._lifts)
        # Under `vmap`, no tensor says that it requires a gradient.
        found = self._cuts and with_singular_entries_cut(
            func, name, args, kwargs, Tensor.is_floating_point
        )
        return found[0] if found else func(*args, **kwargs)


def _check_untransformed(leaves: list[Any]) -> None:
    tensors = (value for value in leaves if isinstance(value, Tensor))
    if maybe_current_level() or any(unpack_dual(value).tangent is not None for value in tensors):
        raise RuntimeError(
            "least_squares runs neither under torch.func nor in forward mode. Use in_dims for a "
            "batch, and backward() or torch.autograd.grad for gradients."
        )


def _is_inference(value: object) -> bool:
    return isinstance(value, Tensor) and value.is_inference()


def _dims_of(in_dims: Any, tree: Any) -> list[Any]:
    dims = pytree._broadcast_to_and_flatten(
        tuple(in_dims) if isinstance(in_dims, list) else in_dims, tree
    )
    if dims is None or not all(dim is None or type(dim) is int for dim in dims):
        raise ValueError(
            f"in_dims must be an int, or hold an int or None for each of the {tree.num_children} "
            f"entries of (x0, *args); got {in_dims!r}. For one start and a stack of data, use "
            "in_dims=(None, 0)."
        )
    return dims


def _count(leaves: list[Any], dims: list[Any]) -> int:
    counts = []
    for value, dim in zip(leaves, dims, strict=True):
        if dim is None:
            continue
        if not isinstance(value, Tensor) or not -value.ndim <= dim < value.ndim:
            got = f"shape {tuple(value.shape)}" if isinstance(value, Tensor) else type(value)
            raise ValueError(
                f"in_dims has {dim} for an argument of {got}, which is no tensor with such a "
                "dimension. Use None for what all fits share."
            )
        counts.append(value.shape[dim])
    if len(set(counts)) != 1:
        raise ValueError(
            f"The dimensions that in_dims names must have one size, the number of fits; got "
            f"{counts}. Use None for what all fits share, and no in_dims for a single fit."
        )
    return counts[0]
