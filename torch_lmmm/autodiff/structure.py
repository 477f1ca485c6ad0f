"""The one analysis of a closure's structure, from which the solver follows."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

from . import nodes
from .layers import Form
from .ranks import Ranks
from .routes import AutogradGraph
from .uses import Uses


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
