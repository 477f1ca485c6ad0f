"""Walks an autograd graph, to find and to name what is wrong with it."""

import contextlib
import math
import re
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import torch
from torch import Tensor

from ..core.layout import Layout


def walk(roots: Iterable[Any]) -> Iterator[Any]:
    seen, pending = set(), list(roots)
    while pending:
        node = pending.pop()
        if node is not None and node not in seen:
            seen.add(node)
            yield node
            pending.extend(following for following, _ in node.next_functions)


def operation(node: Any) -> str:
    return re.sub(r"Backward\d*$", "", type(node).__name__)


def is_custom(node: Any) -> bool:
    return isinstance(node, torch.autograd.function.BackwardCFunction) or "CppNode" in node.name()


def labels_behind(nodes: Iterable[Any], layout: Layout) -> list[str]:
    leaves = {id(getattr(node, "variable", None)) for node in walk(nodes)}
    return [
        label for label, p in zip(layout.labels, layout.parameters, strict=True) if id(p) in leaves
    ]


def described(nodes: list[Any], layout: Layout) -> str:
    """The operations, and the parameters whose derivatives pass through them."""
    labels = labels_behind(nodes, layout)
    more = f" and {len(labels) - 3} more" if labels[3:] else ""
    names = " or ".join(sorted(set(map(operation, nodes))))
    return f"{names} (which follows {', '.join(labels[:3])}{more})" if labels else names


def named_in(text: str, output: Tensor) -> list[Any]:
    """The nodes that an error of torch's speaks of, or else the custom ones."""
    words = {word.replace("_", "").lower() for word in re.findall(r"(\w+?)_backward", text)}
    nodes = list(walk([output.grad_fn]))
    named = [node for node in nodes if any(_begin_alike(operation(node).lower(), w) for w in words)]
    return named or [node for node in nodes if is_custom(node)]


def _begin_alike(first: str, second: str) -> bool:
    return first.startswith(second) or second.startswith(first)


def first_not_finite(output: Tensor, layout: Layout) -> list[Any]:
    """The node at which a backward pass first gives NaN or infinity, if there is one."""
    found: list[Any] = []

    def watch(node: Any) -> Any:
        def hook(results: Iterable[Tensor | None], _: object) -> None:
            if any(r is not None and not r.to_dense().isfinite().all() for r in results):
                found.append(node)

        return node.register_hook(hook)

    with contextlib.ExitStack() as stack:
        for node in walk([output.grad_fn]):
            stack.enter_context(watch(node))
        ones = torch.ones_like(output)
        torch.autograd.grad(output, layout.parameters, ones, retain_graph=True, allow_unused=True)
    return found[:1]


# Finds terms of a residual that are losses already, and so would be squared a second time.

_FROM_LOSS = 'compute it with reduction="none", and return torch_lmmm.losses.from_loss(values)'
_DIFFERENCE = "return prediction - target, times (weight / n) ** 0.5 for a weighted mean of n"
_PENALTY = f"{_DIFFERENCE}. For a penalty c * w.square().sum(), pass l2_penalty=2 * c to LMMM"
_REMEDIES = {
    "mse_loss": _DIFFERENCE,
    "cross_entropy": "return torch_lmmm.losses.cross_entropy(logits, target)",
    "nll_loss": "return torch_lmmm.losses.cross_entropy(logits, target)",
    "binary_cross_entropy": "return torch_lmmm.losses.binary_cross_entropy(logits, target)",
    "huber_loss": "return torch_lmmm.losses.huber(prediction - target, delta)",
    "poisson_nll_loss": "return torch_lmmm.losses.poisson(rate, counts)",
}
_JOINS = {"Stack", "Cat"}
_REDUCTIONS = {"Sum", "Mean"}
_RESHAPES = {"View", "UnsafeView", "ReshapeAlias", "Unsqueeze", "Squeeze", "ToCopy", "Clone"}
_DEPTH = 10  # Of operations between a loss and the term. A longer chain is part of a model.
_MANY_SQUARES = 32  # Test functions such as Powell's have a few squares among their residuals.


def is_loss_function(name: str) -> bool:
    return name.endswith("_loss") or "cross_entropy" in name or name == "kl_div"


def complaint_of(terms: list[Tensor], loss_nodes: Mapping[Any, str]) -> str | None:
    """`loss_nodes` are the results of torch's loss functions, with the functions' names."""
    for term in terms:
        if found := _loss_behind(term.grad_fn, loss_nodes, is_reduced=False):
            what, remedy = found
            return (
                f"The closure returns {what}, which looks like a loss. LMMM squares it again, and "
                f"so finds another minimum. Instead, {remedy}. If it is meant as a residual, "
                "subtract its target, even if that is 0."
            )
    return None


def _loss_behind(
    node: Any, loss_nodes: Mapping[Any, str], is_reduced: bool, depth: int = 0
) -> tuple[str, str] | None:
    """It looks through weights, sums and reshapes, but not through a difference or a root."""
    if node in loss_nodes:
        name = loss_nodes[node]
        return f"the result of {name}", _REMEDIES.get(name.removesuffix("_with_logits"), _FROM_LOSS)
    if node is None or is_custom(node) or depth > _DEPTH:
        return None
    kind, inputs = operation(node), [edge[0] for edge in node.next_functions if edge[0]]
    if is_reduced and kind == "Abs":
        return "a sum or mean of absolute values", _FROM_LOSS
    if _is_square(node, inputs):
        if is_reduced or kind == "Dot" or ("Norm" in operation(inputs[0]) and _size(node) == 1):
            return "a sum or mean of squares", _PENALTY
        is_error = operation(inputs[0]) == "Sub" and _size(node) >= _MANY_SQUARES
        return ("squared errors", _DIFFERENCE) if is_error else None
    is_scaling = kind == "Mul" or (kind == "Div" and node.next_functions[0][0])
    is_sum = kind == "Add" and _size(node) == 1  # A vector of sums may well be a residual.
    if not (
        is_sum or (is_scaling and len(inputs) == 1) or kind in _JOINS | _REDUCTIONS | _RESHAPES
    ):
        return None
    is_reduced |= kind in _REDUCTIONS and _size(node) == 1
    found = (_loss_behind(entry, loss_nodes, is_reduced, depth + 1) for entry in inputs)
    return next(filter(None, found), None)


def _is_square(node: Any, inputs: list[Any]) -> bool:
    if node.name() == "PowBackward0":
        return node._saved_exponent == 2
    edges = node.next_functions
    return operation(node) in ("Mul", "Dot") and len(inputs) == 2 and edges[0] == edges[1]


def _size(node: Any) -> int:
    return math.prod(node._input_metadata[0].shape)
