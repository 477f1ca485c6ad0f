"""Finds terms of a residual that are losses already, and so would be squared a second time."""

import math
from collections.abc import Mapping
from typing import Any

from torch import Tensor

from .nodes import is_custom, operation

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
    is_square = node.name() == "PowBackward0" and node._saved_exponent == 2
    if is_square or (kind == "Mul" and inputs[1:] == inputs[:1]):
        is_error = operation(inputs[0]) == "Sub" and _size(node) >= _MANY_SQUARES
        if is_reduced or is_error:
            return (
                ("a sum or mean of squares", _PENALTY)
                if is_reduced
                else ("squared errors", _DIFFERENCE)
            )
    if kind == "Abs" and is_reduced:
        return "a sum or mean of absolute values", _FROM_LOSS
    is_weighting = len(inputs) == 1 and (
        kind == "Mul" or kind == "Div" and node.next_functions[0][0]
    )
    if not (is_weighting or kind in {"Add", "Stack", "Cat", *_REDUCTIONS, *_RESHAPES}):
        return None
    is_reduced |= kind in _REDUCTIONS and _size(node) == 1
    found = [_loss_behind(entry, loss_nodes, is_reduced, depth + 1) for entry in inputs]
    if kind == "Add":  # A loss plus a constant may well be a residual.
        return found[0] if len(found) == 2 and all(found) else None
    return next(filter(None, found), None)


def _size(node: Any) -> int:
    return math.prod(node._input_metadata[0].shape)
