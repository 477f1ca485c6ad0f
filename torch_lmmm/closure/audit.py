"""Checks for closures whose derivatives would be wrong without any error from torch."""

import inspect
import warnings
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ..core.numerics import noise, norm
from ..projections.feasible import FeasibleSet
from . import nodes
from .nodes import complaint_of
from .residual import Closure, ClosureError, NotTwiceDifferentiable, unless_unreadable
from .routes import AutogradGraph, FirstOrderGraph, Graph, RowsGraph

# A view that was taken outside the closure still follows its parameter.
_VIEWS = (
    "Alias AsStrided Diagonal Expand Permute ReshapeAlias Select Slice Split Squeeze TBackward "
    "Transpose Unbind Unfold Unsqueeze View"
)
_NUDGE = 1e-2  # Relative move that shows whether the residual depends on a parameter.
_NOISE_ULPS = 100  # Of the terms behind the residual. A sum of 10⁴ of them can vary so much.
_ROWS_TOLERANCE = 0.02  # A backward that integrates adaptively is only roughly linear.


def check_unchanged(graph: Graph, point: Tensor) -> None:
    layout = graph.layout
    if not torch.equal(layout.read(), point):
        raise ClosureError(
            "The closure changes the parameters in place: "
            f"{layout.name(layout.read() != point)}. Remove that (a clamp_, or an Embedding's "
            "max_norm), and give their group a projection instead."
        )


def check_graph(graph: AutogradGraph, again: AutogradGraph) -> bool:
    """Raise if two calls share a result of the parameters. Say if they use custom Functions."""
    layout, own = graph.layout, list(nodes.walk([graph.output.grad_fn]))
    shared = set(nodes.walk([again.output.grad_fn])).intersection(own)
    for node in own:
        is_result = node.next_functions and not node.name().startswith(tuple(_VIEWS.split()))
        if node in shared and is_result and nodes.labels_behind([node], layout):
            raise ClosureError(
                f"The residual uses a tensor that was computed from the parameters outside the "
                f"closure, by {nodes.described([node], layout)}, so it cannot follow them. Move "
                "that into the closure: lambda: model(x) - y, not lambda: prediction - y."
            )
    return any(map(nodes.is_custom, own))


def check_distinct(closures: Sequence[Closure], draws: bool) -> None:
    """Lambdas that a loop has made are one function, unless each has bound its own data."""
    first: dict[object, tuple[int, object]] = {}
    for index, closure in enumerate(map(inspect.unwrap, closures)):
        if inspect.isfunction(closure) and not (closure.__defaults__ or closure.__kwdefaults__):
            key = closure.__code__, id(closure.__globals__), *map(id, closure.__closure__ or ())
            earlier, twin = first.setdefault(key, (index, closure))
            if twin is not closure:
                message = (
                    f"The closures at index {earlier} and {index} of the list are the same: "
                    "lambdas that are made in a loop share its variable, and all see its last "
                    "value. Write lambda x=x: ... To repeat one closure, write [closure] * n."
                )
                if not draws:
                    raise ClosureError(message)
                return warnings.warn(message, UserWarning, stacklevel=2)  # Each has its own draw.
    return None


def warn_of_broadcast(graph: Graph) -> None:
    if n := graph.trace.broadcast_side:
        warnings.warn(
            f"The residual holds the difference of tensors with shapes ({n}, 1) and ({n},), which "
            f"compares every entry with every other. Give both one shape; if all {n}×{n} pairs are "
            "meant, flatten the result.",
            UserWarning,
            stacklevel=2,
        )


def warn_of_losses(graph: AutogradGraph) -> bool:
    """Say whether it did."""
    if complaint := unless_unreadable(lambda: complaint_of(graph.terms, graph.trace.loss_nodes)):
        warnings.warn(complaint, UserWarning, stacklevel=2)
    return bool(complaint)


def warn_of_kernels(graph: Graph, feasible: FeasibleSet) -> None:
    for constraint in feasible.constraints:
        member = constraint.members[0]
        takes_batches = any(part._takes_batches for part in constraint.set._parts)
        if member in graph.trace.kernels and takes_batches and not constraint.joint:
            warnings.warn(
                f"{graph.layout.labels[member]} is a convolution's weight, and {constraint.set!r} "
                "bounds each matrix in its last two dimensions, not the layer. To bound the "
                "layer's matrix, use the projection lambda w: s(w.flatten(1)).view_as(w), where s "
                "is that set. If each kernel is meant, use lambda w: s(w).",
                UserWarning,
                stacklevel=2,
            )


def check_adjoint(graph: Graph, point: Tensor) -> None:
    """Raise unless ⟨v, Ju⟩ = ⟨Jᵀv, u⟩ for a random pair."""
    u = noise(point, seed=1)
    for span in graph.layout.spans:
        largest = point[span].abs().max()
        u[span] *= torch.where(largest > 0, largest, 1)
    v = noise(graph.residual, seed=2)
    forward, backward = v * graph.jvp(u), graph.vjp(v) * u
    size = norm(forward) + norm(backward)
    # Infinite derivatives make the comparison NaN, and are dealt with elsewhere.
    error = abs(float((forward / size).sum() - (backward / size).sum())) if size else 0.0
    if not isinstance(graph, RowsGraph):
        if error > _tolerance(graph):
            raise NotTwiceDifferentiable("The backward pass has a wrong derivative.")
    elif error > max(_tolerance(graph), _ROWS_TOLERANCE):
        raise ClosureError(
            f"The backward of {graph.culprit} is not linear in its gradient, so the Jacobian "
            "would be wrong. Remove the clipping, normalising or noise from it."
        )


def repeats(graph: Graph, again: Graph, point: Tensor) -> bool:
    if not agree(again.residual, graph, point):
        return False
    if graph.trace.effects.draws.is_empty or not graph.keeps_graph:
        return True
    # A checkpointed backward pass draws again, from the generator's state as it saw it.
    v = noise(graph.residual, seed=2)
    return are_close(again.vjp(v), graph.vjp(v), graph)


def not_repeatable_error() -> ClosureError:
    return ClosureError(
        "The closure gave two different residuals at the same parameters, so no step can be "
        "tested. Fetch the batch, and draw from Python's or NumPy's generators, outside the "
        "closure. Torch's generators and module buffers are fine inside."
    )


def check_unused(
    graph: AutogradGraph,
    point: Tensor,
    feasible: FeasibleSet,
    residual_at: Callable[[Tensor], Tensor],
) -> None:
    """Raise if the residual moves with a parameter that autograd finds no path to."""
    layout = graph.layout
    nudge = _NUDGE * noise(point, seed=3) * torch.where(point == 0, 1.0, point)

    def matters(indices: list[int]) -> bool:
        for moved in feasible.project(point + nudge), feasible.project(point - nudge):
            trial = point.clone()
            for index in indices:
                trial[layout.spans[index]] = moved[layout.spans[index]]
            if not agree(residual_at(trial), graph, point):
                return True
        return False

    if graph.unused and matters(graph.unused):
        culprits = [index for index in graph.unused if matters([index])] or graph.unused
        raise ClosureError(
            f"The residual depends on {', '.join(layout.labels[i] for i in culprits)} only in a "
            "way that autograd cannot see (detach, .data, .item(), NumPy, no_grad, torch.tensor or "
            "a comparison). Use differentiable torch operations, or set requires_grad=False."
        )


def agree(residual: Tensor, graph: Graph, point: Tensor) -> bool:
    """Whether a residual is the graph's, but for the order of sums, which a GPU does not fix."""
    if residual.shape != graph.residual.shape:
        return False
    if are_close(residual, graph.residual, graph) and residual.isfinite().all():
        return True
    if isinstance(graph, FirstOrderGraph):  # It has no Ju, and no minibatch is fitted to rounding.
        return False
    # At a good fit, F is far smaller than the terms whose rounding it holds.
    nudge = _NOISE_ULPS * graph.trace.eps * point * noise(point, seed=4)
    return norm(residual - graph.residual) <= norm(graph.jvp(nudge))


def are_close(first: Tensor, second: Tensor, graph: Graph) -> bool:
    first, second = first.nan_to_num(0, 0, 0), second.nan_to_num(0, 0, 0)
    share = _tolerance(graph) ** 2
    return torch.equal(first, second) or norm(first - second) <= share * norm(second)


def _tolerance(graph: Graph) -> float:
    return graph.trace.eps ** (1 / 3)
