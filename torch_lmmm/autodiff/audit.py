"""Checks for closures whose derivatives would be wrong without any error from torch."""

import warnings
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

from ..numerics import noise, norm
from ..projections.feasible import FeasibleSet
from .residual import ClosureError
from .routes import AutogradGraph, Graph

# A view that was taken outside the closure still follows its parameter.
_VIEWS = (
    "Alias AsStrided Diagonal Expand Permute ReshapeAlias Select Slice Split Squeeze TBackward "
    "Transpose Unbind Unfold Unsqueeze View"
)
_NUDGE = 1e-2  # Relative move that shows whether the residual depends on a parameter.


def check_graph(graph: AutogradGraph) -> list[str]:
    """Raise if the residual uses stale results. Return the custom Functions that it uses."""
    custom = set()
    ours = set(map(id, graph.layout.parameters))
    seen: set[Any] = set()
    # Nodes are numbered per thread, and an accelerator runs backward passes on another one.
    in_order = graph.layout.device.type == "cpu" or "grad" not in graph.trace.operations
    first_node = graph.first_node if in_order else 0
    for node in _walk(graph.output.grad_fn, set()):
        if isinstance(node, torch.autograd.function.BackwardCFunction):
            custom.add(type(node).__name__.removesuffix("Backward"))
        if (
            node._sequence_nr() < first_node
            and not node.name().startswith(tuple(_VIEWS.split()))
            and any(id(getattr(leaf, "variable", None)) in ours for leaf in _walk(node, seen))
        ):
            raise ClosureError(
                f"The residual uses a tensor that was computed from the parameters outside the "
                f"closure (by {node.name()}), so it cannot follow them. Move that computation "
                "into the closure: lambda: model(x) - y, not lambda: prediction - y."
            )
    return sorted(custom)


def _walk(root: Any, seen: set[Any]) -> Iterator[Any]:
    pending = [root]
    while pending:
        node = pending.pop()
        if node is not None and node not in seen:
            seen.add(node)
            yield node
            pending.extend(following for following, _ in node.next_functions)


def warn_of_broadcast(graph: Graph) -> None:
    if n := graph.trace.broadcast_side:
        warnings.warn(
            f"The closure returns the difference of tensors with shapes ({n}, 1) and ({n},), which "
            f"compares every entry with every other. Give both one shape; if all {n}×{n} pairs are "
            "meant, flatten the result.",
            UserWarning,
            stacklevel=2,
        )


def check_adjoint(graph: Graph, point: Tensor, custom: list[str]) -> None:
    """Raise unless ⟨v, Ju⟩ = ⟨Jᵀv, u⟩ for a random pair."""
    u = noise(point, seed=1)
    for span in graph.layout.spans:
        u[span] *= float(point[span].abs().max()) or 1.0
    v = noise(graph.residual, seed=2)
    forward, backward = v * graph.jvp(u), graph.vjp(v) * u
    size = norm(forward) + norm(backward)
    # Infinite derivatives make the comparison NaN, and are dealt with elsewhere.
    if size and abs(float((forward / size).sum() - (backward / size).sum())) > _tolerance(graph):
        culprit = f"The backward of {' or '.join(custom)}" if custom else "A backward or a hook"
        raise ClosureError(
            f"{culprit} cannot be differentiated or is not linear in its gradient, so products "
            "with the Jacobian would be wrong. Write it in torch operations, without NumPy, "
            "detach, clipping or once_differentiable."
        )


def check_repeatable(graph: Graph, again: Tensor) -> None:
    if not agree(again, graph.residual, graph):
        raise ClosureError(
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
            if not agree(residual_at(trial), graph.residual, graph):
                return True
        return False

    if graph.unused and matters(graph.unused):
        culprits = [index for index in graph.unused if matters([index])] or graph.unused
        raise ClosureError(
            f"The residual depends on {', '.join(layout.labels[i] for i in culprits)} only in a "
            "way that autograd cannot see (detach, .data, .item(), NumPy, no_grad, torch.tensor or "
            "a comparison). Use differentiable torch operations, or set requires_grad=False."
        )


def agree(first: Tensor, second: Tensor, graph: Graph) -> bool:
    """Equal but for the order of summation, which some kernels do not fix."""
    return first.shape == second.shape and (
        torch.equal(first, second) or norm(first - second) <= _tolerance(graph) ** 2 * norm(second)
    )


def _tolerance(graph: Graph) -> float:
    return graph.trace.eps ** (1 / 3)
