"""What one forward pass tells of the closures, before any costly audit."""

from collections.abc import Iterator

from . import audit
from .calls import Calls
from .residual import NotTwiceDifferentiable
from .routes import AutogradGraph
from .structure import Structure
from .uses import Uses


class Inspector(Calls):
    """Its calls leave their side effects, for `undo` to remove."""

    def structures(self) -> Iterator[Structure]:
        for graph in map(self._call, range(len(self._closures))):
            yield Structure.of(graph, Uses(graph.terms, self._layout.parameters))
            del graph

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
