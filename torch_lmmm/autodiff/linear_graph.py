"""Records a computation that is linear in one tensor, in a fraction of the usual memory."""

import contextlib
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor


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
