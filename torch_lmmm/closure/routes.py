"""Ways to differentiate a closure. None of them runs it again for a product.

All get Jᵀv from reverse mode. `torch.func` and plain autograd get Ju by differentiating v ↦ Jᵀv,
which is linear. Where that cannot be done, J is formed row by row.
"""

import contextlib
import copy
import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any, Self

import torch
from torch import Tensor

from ..core.deadline import Deadline
from ..core.layout import Layout
from ..core.numerics import norm, power_of_two
from . import nodes
from .residual import (
    Closure,
    ClosureError,
    Hinged,
    NotTwiceDifferentiable,
    flat_terms,
    is_out_of_memory,
    joined,
)
from .side_effects import SideEffects
from .tape import Tape, TapedProduct
from .tracer import FLOAT16_EPS, Care, Refused, Trace, Tracer, storage_address

Push = Callable[[Sequence[Tensor]], Tensor]
_SMALL_ENTRIES = 10_000  # Per operation.
# From so many operations, recording a graph's products on a tape costs more than most fits do.
_LONG_GRAPH = 256
_SHRINK = 2.0**-40  # Of a u that overflows beside a huge intermediate result.
# Of the results of a closure that differentiates. Its graph holds several times as many, and from
# here on its memory matters more than an extra call.
LARGE_ENTRIES = 2**24
MAX_ROWS, MAX_ENTRIES = 2_000, 2**25  # Of a J that costs a backward pass for each row.


class Graph(ABC):
    """One closure, evaluated at the present parameters. If that fails, it leaves no trace."""

    route: str
    residual: Tensor
    can_move = False
    keeps_graph = True  # Otherwise it serves one backward pass.
    is_constant = False  # Whether the residual depends on no parameter.
    hinged_rows = 0
    active: Tensor | None = None  # If some rows are hinged: False for those that are cut to 0.

    def __init__(
        self, closure: Closure, layout: Layout, care: Care, earlier: SideEffects | None = None
    ) -> None:
        """The closure meets the random numbers that `earlier` recorded."""
        self.layout = layout
        self.code = getattr(inspect.unwrap(closure), "__code__", type(closure))
        self.trace = Trace(SideEffects(earlier), care, layout.eps)
        torch.clear_autocast_cache()  # It may hold casts of the parameters at another point.
        try:
            with torch.enable_grad():
                self._evaluate(closure)
            self.trace.effects.close()
        except BaseException:
            self.trace.effects.undo()
            raise
        self.uncut = self.residual
        if self.hinged_rows:
            self.active = (self.uncut > 0) | ~self.uncut.isfinite()
            self.active[: -self.hinged_rows] = True
            self.residual = self._cut(self.uncut)

    def _cut(self, rows: Tensor) -> Tensor:
        return rows if self.active is None else rows.where(self.active, 0)

    def without_cut(self) -> Self:
        """The same graph with all rows active. Its J keeps one pattern from step to step."""
        if self.active is None:
            return self
        twin = copy.copy(self)
        twin.residual, twin.active = self.uncut, None
        return twin

    @abstractmethod
    def _evaluate(self, closure: Closure) -> None: ...

    @abstractmethod
    def _pull(self, v: Tensor) -> Sequence[Tensor]:
        """Jᵀv, a tensor per parameter."""

    @abstractmethod
    def _pull_with_transpose(self, v: Tensor) -> tuple[Sequence[Tensor], Push]:
        """Jᵀv, and the function u ↦ Ju."""

    @cached_property
    def norm(self) -> float:
        return norm(self.residual)

    @cached_property
    def unit(self) -> float:
        """A power of two near ‖F‖."""
        # Zero rows get the least unit, so that they do not swamp the others when blocks are summed.
        return power_of_two(self.norm or torch.finfo(self.layout.dtype).tiny, self.layout.dtype)

    @cached_property
    def _linearized(self) -> tuple[Tensor, Push]:
        return self._linearize(self.residual / self.unit)

    def _linearize(self, v: Tensor) -> tuple[Tensor, Push]:
        with torch.enable_grad():
            parts, push = self._pull_with_transpose(v)
        return self.layout.flatten([part.detach() for part in parts]), push

    @property
    def gradient(self) -> Tensor:
        """JᵀF / unit."""
        return self._linearized[0]

    def jvp(self, u: Tensor) -> Tensor:
        image = self._linearized[1](self.layout.unflatten(u))
        if self.trace.care.cuts_singular_entries:
            shrunk = self._linearized[1](self.layout.unflatten(u * _SHRINK))
            image = torch.where(image.isfinite(), image, shrunk / _SHRINK)
        return self._cut(image)

    def vjp(self, v: Tensor) -> Tensor:
        return self.layout.flatten(self._pull(self._cut(v)))

    def shrink(self) -> None:  # noqa: B027
        """Give up what only speeds up Ju, if that takes much memory."""

    def repeated_jvp(self, u: Tensor) -> Tensor:
        """Ju, for callers that will ask many times."""
        return self.jvp(u)

    def repeated_vjp(self, v: Tensor) -> Tensor:
        return self.vjp(v)

    @property
    def is_small(self) -> bool:
        """Whether overhead outweighs arithmetic."""
        return self.trace.entries <= _SMALL_ENTRIES * len(self.trace.operations)

    @property
    def favours_rows(self) -> bool:
        """Whether it is so long and thin that a backward pass for all rows costs as much as Ju."""
        count = len(self.trace.operations)
        width = self.trace.entries / max(count, 1) + self.layout.size
        return count >= _LONG_GRAPH and len(self.residual) * width <= _SMALL_ENTRIES

    def vjp_with_layers(self, v: Tensor) -> Tensor:
        """Jᵀv, while each layer call keeps the gradient at its output."""
        for call in self.trace.layers:
            call.listening = True
        try:
            return self.vjp(v)
        finally:
            for call in self.trace.layers:
                call.listening = False

    def _terms_of(self, output: object) -> list[Tensor]:
        self.hinged_rows = output.rows if isinstance(output, Hinged) else 0
        return flat_terms(output, self.layout.device)

    def _join(self, terms: list[Tensor]) -> Tensor:
        return joined(terms, self.layout.dtype, self.layout.device)

    @property
    def signature(self) -> int:
        """What tells one kind of closure from another."""
        trace, ids = self.trace, map(id, self.layout.parameters)
        kind = self.route, self.keeps_graph, self.code, trace.effects.draws.is_empty
        return hash((*kind, self.favours_rows, *ids, *trace.operations))


class FuncGraph(Graph):
    """`torch.func.vjp` of the closure, made a function of the parameters by swapping them."""

    route = "func"

    def _evaluate(self, closure: Closure) -> None:
        parameters = self.layout.parameters

        def function(*stand_ins: Tensor) -> Tensor:
            output = Tracer(self.trace, parameters, stand_ins).run(closure)
            return self._join(self._terms_of(output))

        self.residual, self._pullback, *_ = torch.func.vjp(function, *(p.data for p in parameters))
        if self.residual.requires_grad:
            # A parameter that escaped the swap would silently get a zero derivative.
            raise Refused("the residual depends on a tensor that was not swapped")
        if self.trace.effects.changes_buffers:
            raise Refused("the closure changes a buffer")
        if storage_address(self.residual) in map(storage_address, parameters):
            self.residual = self.residual.clone()  # Or the next trial would overwrite it.
        # On this route alone, the backward pass is known to be free of the user's Python.
        self._products = (TapedProduct(), TapedProduct()) if self.is_small else None

    def repeated_jvp(self, u: Tensor) -> Tensor:
        _ = self.gradient  # It must not end up on the tape.
        return self._products[0].call(self.jvp, u) if self._products else self.jvp(u)

    def repeated_vjp(self, v: Tensor) -> Tensor:
        return self._products[1].call(self.vjp, v) if self._products else self.vjp(v)

    def _pull(self, v: Tensor) -> Sequence[Tensor]:
        return self._pullback(v)

    def _pull_with_transpose(self, v: Tensor) -> tuple[Sequence[Tensor], Push]:
        parts, transpose, *_ = torch.func.vjp(self._pullback, v)
        return parts, lambda u: transpose(u)[0]


class MovableGraph(FuncGraph):
    """A graph that can follow the parameters to a new point, by replaying itself in place.

    That saves a small fit about a quarter of its time.
    """

    def _evaluate(self, closure: Closure) -> None:
        self._forward, self._backward = Tape(), Tape()
        with self._forward:
            super()._evaluate(closure)

    @cached_property
    def _linearized(self) -> tuple[Tensor, Push]:
        self._cotangent = self.residual / self.unit
        with self._backward:
            return self._linearize(self._cotangent)

    @property
    def can_move(self) -> bool:  # type: ignore[override]
        return self._forward.usable and self._backward.usable and self.trace.effects.is_empty

    def follow(self, witness: Graph) -> bool:
        """Move to the point that the parameters hold. False, and unusable, if that went wrong.

        `witness` is the closure itself, run there. Unless it made the same calls and got the same
        residual to the last bit, something has changed that the tapes do not know of.
        """
        if witness.trace.operations != self.trace.operations:
            return False
        try:
            self._forward.replay()
            if not torch.equal(self.residual, witness.residual):
                return False
            self.norm, self.unit = witness.norm, witness.unit
            torch.div(self.residual, self.unit, out=self._cotangent)
            self._backward.replay()
        except Exception:  # A shape that depends on the parameters, for example.
            return False
        for product in self._products or ():
            product.is_stale = True
        return True


class AutogradGraph(Graph):
    """`torch.autograd.grad` on the parameters themselves. It leaves `.grad` alone."""

    route = "autograd"

    def _evaluate(self, closure: Closure) -> None:
        self.returned = Tracer(self.trace, self.layout.parameters).run(closure)
        self.terms = self._terms_of(self.returned)
        self.output = self._join(self.terms)
        if self.keeps_graph:  # The output may be a parameter, or a buffer that calls overwrite.
            self.output = self.output.clone()
        self.residual = self.output.detach()

    @property
    def _is_large(self) -> bool:
        return self.trace.differentiates and self.trace.entries > LARGE_ENTRIES

    @cached_property
    def gradient(self) -> Tensor:
        """A closure that differentiates mostly gets a dense step, which needs no Ju."""
        if self.trace.differentiates:
            return self.vjp(self.residual / self.unit)
        return self._linearized[0]

    def shrink(self) -> None:
        if self._is_large:
            vars(self).pop("_linearized", None)

    def _pull(
        self, v: Tensor, create_graph: bool = False, skipped: Sequence[int] = ()
    ) -> Sequence[Tensor]:
        parameters = self.layout.parameters
        parts: list[Tensor | None] = [None] * len(parameters)
        if self.output.requires_grad:
            wanted = [p for index, p in enumerate(parameters) if index not in skipped]
            parts = [*_differentiate([self.output], wanted, [v], create_graph, self.keeps_graph)]
            for index in sorted(skipped):
                parts.insert(index, None)
        self.unused = [index for index, part in enumerate(parts) if part is None]
        self.is_constant = len(self.unused) == len(parameters)
        return [
            torch.zeros_like(parameter) if part is None else _dense(part)
            for part, parameter in zip(parts, parameters, strict=True)
        ]

    def _pull_with_transpose(self, v: Tensor) -> tuple[Sequence[Tensor], Push]:
        v = v.detach().requires_grad_()
        with saving_only_coefficients(v) if self._is_large else contextlib.nullcontext():
            parts = self._pull(v, create_graph=True)
        live = [index for index, part in enumerate(parts) if part.requires_grad]

        def push(u: Sequence[Tensor]) -> Tensor:
            product = None
            if live:
                outputs, cotangents = [parts[i] for i in live], [u[i] for i in live]
                (product,) = _differentiate(outputs, [v], cotangents, False)
            return torch.zeros_like(v) if product is None else product

        return parts, push


class FirstOrderGraph(AutogradGraph):
    """For one backward pass, which frees the graph as it goes."""

    keeps_graph = False

    @cached_property
    def gradient(self) -> Tensor:
        """JᵀF, in no other unit."""
        return self.gradient_without(())

    def gradient_without(self, skipped: Sequence[int]) -> Tensor:
        """With zeros for some parameters, whose part of the backward pass is saved."""
        if self.trace.eps != FLOAT16_EPS:
            return self.layout.flatten(self._pull(self.residual, skipped=skipped))
        scale = (self.trace.care.cotangent_norm / self.square(1).sqrt()).nan_to_num(1, 1)
        return self.layout.flatten(self._pull(self.residual * scale, skipped=skipped)).div_(scale)

    def square(self, unit: float) -> Tensor:
        """‖F / unit‖², without a wait."""
        residual = self.residual if unit == 1 else self.residual / unit
        return residual.dot(residual)


class RowsGraph(AutogradGraph):
    """For a small residual whose backward is only of first order, or whose graph is long."""

    deadline: Deadline

    @staticmethod
    def of(graph: AutogradGraph, deadline: Deadline) -> "RowsGraph":
        rows = RowsGraph.__new__(RowsGraph)
        vars(rows).update(vars(graph), deadline=deadline)
        vars(rows).pop("_linearized", None)
        return rows

    @cached_property
    def matrix(self) -> Tensor:
        rows, size, pull = len(self.residual), self.layout.size, self.without_cut().vjp
        if self.favours_rows and rows:
            return on_units(pull, self.residual, range(rows), self.trace.entries, self.deadline)
        if rows > MAX_ROWS or rows * size > MAX_ENTRIES:
            raise ClosureError(
                f"The backward of {self.culprit} has no derivative of its own, so the Jacobian "
                f"costs a backward pass per residual. That is done for up to {MAX_ROWS:,} "
                f"residuals and {MAX_ENTRIES:,} entries in a closure, and this one has {rows:,} × "
                f"{size:,}. Use smaller batches or a list of closures, or write that operation "
                "with torch functions (nn.Embedding and a sum for EmbeddingBag, odeint for "
                "odeint_adjoint), without NumPy, detach or once_differentiable. To train a network "
                "on minibatches, pass minibatches=True, which needs first derivatives alone."
            )
        return one_by_one(pull, torch.ones_like(self.residual).diag(), self.deadline)

    @cached_property
    def gradient(self) -> Tensor:
        return (self.repeated_vjp if self.favours_rows else self.vjp)(self.residual / self.unit)

    def repeated_vjp(self, v: Tensor) -> Tensor:
        return self._cut(v).to(self.matrix) @ self.matrix

    @property
    def culprit(self) -> str:
        complaint = ""
        try:
            with torch.enable_grad():
                parts, push = super()._pull_with_transpose(self.residual)
            push([part.detach() for part in parts])
        except NotTwiceDifferentiable as error:
            complaint = str(error.__cause__)
        found = nodes.named_in(complaint, self.output)
        return nodes.described(found, self.layout) or f"an operation or a hook {complaint}".strip()

    def _pull_with_transpose(self, v: Tensor) -> tuple[Sequence[Tensor], Push]:
        return self._pull(v), lambda _: v  # `jvp` has no need of the latter.

    def jvp(self, u: Tensor) -> Tensor:
        return self._cut(self.matrix @ u.to(self.matrix)).to(self.residual)


def _dense(tensor: Tensor) -> Tensor:
    return tensor if tensor.layout == torch.strided else tensor.to_dense()  # `vmap` refuses that.


def _differentiate(
    outputs: Sequence[Tensor],
    inputs: Sequence[Tensor],
    cotangents: Sequence[Tensor],
    create_graph: bool,
    keeps_graph: bool = True,
) -> Sequence[Tensor | None]:
    try:
        return torch.autograd.grad(
            outputs, inputs, cotangents, keeps_graph, create_graph, allow_unused=True
        )
    except RuntimeError as error:
        if is_out_of_memory(error):
            raise
        raise NotTwiceDifferentiable(
            f'torch cannot differentiate the closure: "{error}" Rewrite that operation with '
            "differentiable torch operations. For activation checkpointing, pass "
            "use_reentrant=False."
        ) from error


# Records a computation that is linear in one tensor, in a fraction of the usual memory.


@contextlib.contextmanager
def saving_only_coefficients(v: Tensor) -> Iterator[None]:
    """Within it, autograd saves nothing that depends on v.

    The derivative by v of what is linear in v needs none of that, and no other may be taken.
    """
    depends: dict[Any, bool] = {None: False}

    def depends_on_v(root: Any) -> bool:
        pending = [root] if root not in depends else []
        while pending:
            inputs = [node for node, _ in pending[-1].next_functions]
            if unknown := [node for node in inputs if node not in depends]:
                pending += unknown
            else:
                node = pending.pop()
                depends[node] = getattr(node, "variable", None) is v or any(
                    map(depends.get, inputs)
                )
        return depends[root]

    def pack(tensor: Tensor) -> Tensor:
        is_needless = tensor.layout == torch.strided and depends_on_v(tensor.grad_fn)
        return (
            tensor.detach().new_zeros(()).expand(tensor.shape) if is_needless else tensor.detach()
        )

    try:
        with torch.autograd.graph.saved_tensors_hooks(pack, lambda tensor: tensor):
            yield
    finally:
        depends.clear()  # The nodes hold the hook, and no collector sees a cycle through them.


# Many products at once.

BATCH_ENTRIES = 2**22  # Of intermediate results, in one batch of products.
_FEW = 4  # So few products cost less one by one than batched.


def on_units(
    product: Callable[[Tensor], Tensor],
    like: Tensor,
    places: range,
    entries: int,
    deadline: Deadline,
) -> Tensor:
    """The products with some unit vectors, as rows. Each has `entries` intermediate results."""
    batch, results = max(1, BATCH_ENTRIES // max(entries, len(like))), []
    for start in places[::batch]:
        deadline.check()
        units = like.new_zeros(min(batch, places.stop - start), len(like))
        units.diagonal(start).fill_(1)
        results.append(batched(product, units, deadline))
    return results[0] if len(results) == 1 else torch.cat(results)


def batched(product: Callable[[Tensor], Tensor], vectors: Tensor, deadline: Deadline) -> Tensor:
    if len(vectors) > _FEW:
        try:
            return torch.func.vmap(product)(vectors)
        except (RuntimeError, ValueError) as error:
            # Some backward has no batching rule. A real fault shows again below.
            if is_out_of_memory(error):
                raise
    return one_by_one(product, vectors, deadline)


def one_by_one(product: Callable[[Tensor], Tensor], vectors: Tensor, deadline: Deadline) -> Tensor:
    results = []
    for vector in vectors:
        deadline.check()
        results.append(product(vector))
    return torch.stack(results)
