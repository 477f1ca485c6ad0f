"""What one forward pass tells of the closures, before any costly audit."""

from typing import NamedTuple

from . import audit, nodes
from .calls import Calls
from .layers import Form
from .residual import NotTwiceDifferentiable
from .routes import AutogradGraph
from .rows import Survey
from .uses import Uses


class Outline(NamedTuple):
    """Numbers, so that ranks can exchange them. The first three add up over row blocks."""

    rows: float = 0
    samples: float = 0  # The first dimension of the layers' inputs.
    flops: float = 0  # Of a backward pass.
    block_rows: float = 0
    entries: float = 0  # In a graph's intermediate results.
    costly_columns: float = 0
    is_network: float = False
    has_untraced_uses: float = False
    differentiates: float = False
    draws: float = False

    def joined(self, other: "Outline") -> "Outline":
        pairs = list(zip(self, other, strict=True))
        return Outline(*map(sum, pairs[:3]), *map(max, pairs[3:]))


class Outliner(Calls):
    """Its calls leave their side effects, for `undo` to remove."""

    def outline(self) -> Outline:
        whole = Outline()
        for index in range(len(self._closures)):
            whole = whole.joined(self._outline(self._call(index)))
        return whole

    def is_first_order(self) -> bool:
        """Whether some closure's backward pass has no derivative of its own."""
        try:
            for index in range(len(self._closures)):
                audit.check_adjoint(self._call(index), self.point)
        except NotTwiceDifferentiable:
            return True
        return False

    def _call(self, index: int) -> AutogradGraph:
        with self._naming(index):
            graph = AutogradGraph(self._closures[index], self._layout, self._router.care)
        self._record(self._closures[index], graph)
        return graph

    def _hides_layers(self, graph: AutogradGraph) -> bool:
        """Whether several weight matrices go through code that shows no operations."""
        found = nodes.walk([graph.output.grad_fn])
        opaque = [n for n in found if nodes.is_custom(n) or "DifferentiableGraph" in n.name()]
        leaves = (getattr(leaf, "variable", None) for n in opaque for leaf, _ in n.next_functions)
        return len({id(leaf) for leaf in leaves if leaf is not None and leaf.ndim > 1}) > 1

    def _outline(self, graph: AutogradGraph) -> Outline:
        trace, survey = graph.trace, Survey.of(Uses(graph.terms, self._layout.parameters), graph)
        calls = [call for call in trace.layers if call.form is not Form.PROBED]
        is_network = survey.is_network or trace.is_recurrent or any(call.hidden for call in calls)
        return Outline(
            rows=len(graph.residual),
            # A large batch favours the LM step through its factors, which recurrent weights lack.
            samples=0 if trace.is_recurrent else min((len(c.input) for c in calls), default=0),
            flops=survey.flops,
            block_rows=len(graph.residual),
            entries=trace.entries,
            costly_columns=survey.costly_columns,
            is_network=is_network or self._hides_layers(graph),
            has_untraced_uses=survey.has_untraced_uses,
            differentiates=trace.differentiates,
            draws=not trace.effects.draws.is_empty,
        )
