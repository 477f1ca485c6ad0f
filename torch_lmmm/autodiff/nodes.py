"""Walks an autograd graph, to find and to name what is wrong with it."""

import contextlib
import re
from collections.abc import Iterable, Iterator
from typing import Any

import torch
from torch import Tensor

from ..layout import Layout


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
