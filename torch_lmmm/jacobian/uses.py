"""Finds, in an autograd graph, the places where weights meet the data.

A *weight* is a parameter, or is made from parameters without growing, as a transpose or a softplus
is. The gradient that a *use* gives its weight is a sum over the use's rows, of left ⊗ right. The
graph also holds the products that derivatives within the closure made, which no tracer can see.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..closure import nodes
from ..closure.layers import Form
from ..closure.nodes import is_custom
from ..closure.residual import unless_unreadable
from ..closure.routes import AutogradGraph
from ..core.ranks import Ranks

Edge = tuple[Any, int]  # A node, and which of its outputs.

# Each product's two operands: their places among the node's inputs, and their saved names.
_PRODUCTS = {
    "Mm": ((0, "self"), (1, "mat2")),
    "Addmm": ((1, "mat1"), (2, "mat2")),
    "Bmm": ((0, "self"), (1, "mat2")),  # With a batch of one, as einsum makes it.
    "Mv": ((0, "self"), (1, "vec")),
}
# These return a gradient for each entry of their result, which the engine sums afterwards.
_BROADCASTS = {"Add", "Sub", "Rsub", "Mul", "Div", "Pow", "Addcmul", "Where"}
_JOINS = {"Cat", "Stack"}
_LAYERS = (
    "Mm",
    "mm",
    "Mv",
    "mv",
    "Conv",
    "Embedding",
    "Rnn",
    "LayerNorm",
    "BatchNorm",
    "GroupNorm",
)
_VIEWS = {"View", "UnsafeView", "ReshapeAlias", "Unsqueeze", "Squeeze", "Alias", "Clone", "ToCopy"}
_FLOPS_PER_ENTRY = 20  # An elementwise operation is bound by memory, and so costs about this many.


def _kind(node: Any) -> str:
    """A user's Function may have any name, and is none of torch's."""
    return "Custom" if is_custom(node) else type(node).__name__.partition("Backward")[0]


def shape_of(edge: Edge) -> tuple[int, ...]:
    return tuple(edge[0]._input_metadata[edge[1]].shape)


@dataclass(frozen=True)
class Use:
    """One input of a node. `factors` takes the gradient at the node's output."""

    node: Any
    place: int

    @property
    def weight(self) -> Edge:
        return self.node.next_functions[self.place]

    @property
    def rows(self) -> int:
        raise NotImplementedError

    def by_row(self, gradient: Tensor) -> Tensor:
        """The part of the gradient that belongs to each row."""
        return gradient.reshape(self.rows, -1)

    def factors(self, gradient: Tensor) -> tuple[Tensor, Tensor | None]:
        """Left and right, a row for each of the use's. None stands for a column of ones, and a
        vector for a diagonal matrix.
        """
        raise NotImplementedError


@dataclass(frozen=True)
class _RightOperand(Use):
    other: str

    @property
    def rows(self) -> int:
        return shape_of((self.node, 0))[-2:][0]

    def factors(self, gradient: Tensor) -> tuple[Tensor, Tensor | None]:
        other = getattr(self.node, f"_saved_{self.other}").detach()
        return self.by_row(other), self.by_row(gradient)


@dataclass(frozen=True)
class _LeftOperand(Use):
    other: str

    @property
    def rows(self) -> int:
        return math.prod(shape_of((self.node, 0))[-2:][1:])

    def by_row(self, gradient: Tensor) -> Tensor:
        return gradient.reshape(-1, self.rows).T

    def factors(self, gradient: Tensor) -> tuple[Tensor, Tensor | None]:
        other = getattr(self.node, f"_saved_{self.other}").detach()
        return self.by_row(gradient), self.by_row(other)


class _Broadcast(Use):
    """Each copy of the weight is a row."""

    @property
    def rows(self) -> int:
        return math.prod(shape_of((self.node, 0))) // math.prod(shape_of(self.weight))

    def by_row(self, gradient: Tensor) -> Tensor:
        own = shape_of(self.weight)
        own = (1,) * (gradient.ndim - len(own)) + own
        dims = sorted(range(len(own)), key=lambda dim: own[dim] != 1)
        return gradient.permute(dims).reshape(self.rows, -1)

    def factors(self, gradient: Tensor) -> tuple[Tensor, Tensor | None]:
        if _kind(self.node) in _BROADCASTS:
            gradient = _input_gradient(self.node, self.place, gradient)
        return self.by_row(gradient), None


class _Entrywise(Use):
    """Each entry of the weight is a row, as in a penalty."""

    @property
    def rows(self) -> int:
        return math.prod(shape_of(self.weight))

    def by_row(self, gradient: Tensor) -> Tensor:
        return _input_gradient(self.node, self.place, gradient).reshape(-1, 1)

    def factors(self, gradient: Tensor) -> tuple[Tensor, Tensor | None]:
        return self.by_row(gradient)[:, 0], None


def _input_gradient(node: Any, place: int, gradient: Tensor) -> Tensor:
    gradients = node(gradient)
    return gradients[place] if isinstance(gradients, tuple) else gradients


class Uses:
    """The uses behind the terms of a residual, earliest first.

    `others` are the parameters that reach the residual in some other way too.
    """

    def __init__(self, terms: Sequence[Tensor], parameters: Sequence[Tensor]) -> None:
        with torch.enable_grad():  # A node of its own lets a term be a weight, or come twice.
            self.terms = [term.view(-1) for term in terms]
        self._indices = {id(parameter): index for index, parameter in enumerate(parameters)}
        self._roots = {term.grad_fn for term in self.terms} - {None}
        self._sources: dict[Any, frozenset[int]] = {}  # The parameters behind each node.
        self._weights: set[Any] = set()
        self.found: list[Use] = []
        self.others: set[int] = set()
        self.flops = 0  # Of one backward pass, roughly.
        self.is_network = False  # Whether a weight multiplies the result of another product.
        self._deep: set[Any] = set()  # The nodes that come after a product.
        if not unless_unreadable(self._visit_all):
            self.found, self.others = [], set(self._indices.values())
        self.found = [use for use in self.found if not self.sources(use.weight) <= self.others]
        self.found.sort(key=lambda use: use.node._sequence_nr())

    @property
    def products(self) -> int:
        return sum(isinstance(use, _RightOperand | _LeftOperand) for use in self.found)

    def sources(self, edge: Edge) -> frozenset[int]:
        return self._sources[edge[0]]

    def _visit_all(self) -> bool:
        for node in _inputs_first(self._roots):
            self._visit(node)
        return all(use.rows >= 0 for use in self.found)  # Their shapes must be readable too.

    def _visit(self, node: Any) -> None:
        if (index := self._indices.get(id(getattr(node, "variable", None)))) is not None:
            self._sources[node] = frozenset([index])
            self._weights.add(node)
            return
        edges = {k: e for k, e in enumerate(node.next_functions) if e[0] in self._sources}
        if not edges:
            return
        kind, size = _kind(node), sum(math.prod(entry.shape) for entry in node._input_metadata)
        self._sources[node] = frozenset().union(*map(self.sources, edges.values()))
        self.flops += _FLOPS_PER_ENTRY * size
        sizes = {k: math.prod(shape_of(e)) for k, e in edges.items() if e[0] in self._weights}
        is_layer = any(word in kind for word in _LAYERS)
        is_deep = any(edge[0] in self._deep for edge in edges.values())
        if is_layer or is_deep:
            self._deep.add(node)
        self.is_network |= is_layer and is_deep and bool(sizes)
        grows = size > (sum if kind in _JOINS else max)([0, *sizes.values()])
        if len(sizes) == len(edges) and not (is_layer or grows or node in self._roots):
            self._weights.add(node)
            return
        for place in sizes:
            use = self._use(node, place, sizes) if size and sizes[place] else None
            if use is not None:
                self.found.append(use)
                self.flops += 2 * use.rows * sizes[place] * (kind in _PRODUCTS)
            elif size:
                self.others |= self.sources(edges[place])

    def _use(self, node: Any, place: int, weights: dict[int, int]) -> Use | None:
        kind = _kind(node)
        if any(entry.dtype.is_complex for entry in node._input_metadata):
            return None
        if kind in _PRODUCTS and math.prod(shape_of((node, 0))[:-2]) == 1:
            (left, left_name), (right, right_name) = _PRODUCTS[kind]
            if left in weights and right in weights:  # As in a factorisation: it has no samples.
                return None
            if place == right:
                return _RightOperand(node, place, left_name)
            return (
                _LeftOperand(node, place, right_name) if place == left else _Broadcast(node, place)
            )
        if kind in _JOINS or node in self._roots:
            return _Entrywise(node, place)
        if kind == "Expand" or kind in _BROADCASTS:
            is_copied = weights[place] < math.prod(shape_of((node, 0)))
            return (_Broadcast if is_copied else _Entrywise)(node, place)
        return None

    def parameter_behind(self, edge: Edge) -> tuple[int, bool] | None:
        """The parameter that a weight is a plain view of, and whether it is transposed."""
        flipped = False
        while (index := self._indices.get(id(getattr(edge[0], "variable", None)))) is None:
            kind, before = _kind(edge[0]), edge[0].next_functions[0]
            if kind in ("T", "Transpose") and len(shape_of(edge)) <= 2:
                flipped = not flipped
            elif kind not in _VIEWS or squeezed_shape(edge) != squeezed_shape(before):
                return None
            edge = before
        return index, flipped

    @cached_property
    def shapes(self) -> tuple[tuple[int, ...], ...]:
        """What a plan for these uses depends on."""
        return tuple(map(len, self.terms)), tuple(use.rows for use in self.found)

    def gradients(
        self, cotangent: Tensor, terms: Sequence[int], create_graph: bool = False
    ) -> list[Tensor | None]:
        """Send the given terms' stretches of a vector backward, as far as each use."""
        parts = cotangent.split(self.shapes[0])
        terms = [term for term in terms if self.terms[term].requires_grad]
        nodes = list(dict.fromkeys(use.node for use in self.found))
        if not (terms and nodes):
            return [None] * len(self.found)
        gradients = torch.autograd.grad(
            [self.terms[term] for term in terms],
            [torch.autograd.graph.GradientEdge(node, 0) for node in nodes],
            [parts[term].to(self.terms[term].dtype) for term in terms],
            retain_graph=True,
            create_graph=create_graph,
            allow_unused=True,
        )
        by_node = dict(zip(nodes, gradients, strict=True))
        return [by_node[use.node] for use in self.found]


def squeezed_shape(edge: Edge) -> list[int]:
    return [size for size in shape_of(edge) if size != 1]


def _inputs_first(roots: set[Any]) -> Iterator[Any]:
    seen, pending = set(), [(root, False) for root in sorted(roots, key=lambda r: r._sequence_nr())]
    while pending:
        node, is_ready = pending.pop()
        if is_ready:
            yield node
        elif node not in seen:
            seen.add(node)
            pending.append((node, True))
            pending += [(before, False) for before, _ in node.next_functions if before is not None]


# The one analysis of a closure's structure, from which the solver follows.


class Structure(NamedTuple):
    """Numbers, so that ranks can exchange them. The first three add up over row blocks."""

    rows: float = 0
    samples: float = 0  # The first dimension of the layers' inputs.
    flops: float = 0  # Of one Ju or Jᵀv.
    block_rows: float = 0
    entries: float = 0  # In a graph's intermediate results.
    costly_columns: float = 0  # Of J. They cost a product each.
    passes: float = 0  # Backward, for all the other columns. Only forming J tells.
    is_network: float = False  # Whether some weight multiplies the result of another.
    has_untraced_uses: float = False  # Whether weights also multiply outside the calls of layers.
    differentiates: float = False

    @staticmethod
    def of(graph: AutogradGraph, uses: Uses) -> "Structure":
        trace, sizes = graph.trace, graph.layout.sizes
        calls = [call for call in trace.layers if call.form is not Form.PROBED]
        is_deep = uses.is_network or trace.is_recurrent or any(call.hidden for call in calls)
        return Structure(
            rows=len(graph.residual),
            samples=min((len(call.input) for call in calls), default=0),
            flops=uses.flops,
            block_rows=len(graph.residual),
            entries=trace.entries,
            costly_columns=sum(sizes[index] for index in uses.others) if uses.found else sum(sizes),
            is_network=is_deep or _has_opaque_layers(graph),
            has_untraced_uses=uses.products > len(trace.layers),
            differentiates=trace.differentiates,
        )

    @staticmethod
    def over(ranks: Ranks, own_blocks: Callable[[], Iterable["Structure"]]) -> "Structure":
        """That of all row blocks on all ranks."""
        parts = ranks.gather(lambda: _joined(own_blocks()), len(Structure._fields))
        return _joined(map(Structure._make, parts))


def _joined(parts: Iterable[Structure]) -> Structure:
    columns = list(zip(Structure(), *parts, strict=True))
    return Structure(*map(sum, columns[:3]), *map(max, columns[3:]))


def _has_opaque_layers(graph: AutogradGraph) -> bool:
    """Whether several weight matrices go through code that shows no operations."""
    found = nodes.walk([graph.output.grad_fn])
    opaque = [n for n in found if nodes.is_custom(n) or "DifferentiableGraph" in n.name()]
    leaves = (getattr(leaf, "variable", None) for n in opaque for leaf, _ in n.next_functions)
    return len({id(leaf) for leaf in leaves if leaf is not None and leaf.ndim > 1}) > 1
