"""Many products at once."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..deadline import Deadline
from .residual import is_out_of_memory

BATCH_ENTRIES = 2**22  # Of intermediate results, in one batch of products.
_FEW = 4  # So few products cost less one by one than batched.


def on_units(
    product: Callable[[Tensor], Tensor],
    like: Tensor,
    places: range,
    entries: int,
    deadline: Deadline,
) -> Tensor:
    """The products with some unit vectors, as rows. Each has `entries` intermediate results."""
    batch, results = max(1, BATCH_ENTRIES // max(entries, len(like))), []
    for start in places[::batch]:
        deadline.check()
        units = like.new_zeros(min(batch, places.stop - start), len(like))
        units.diagonal(start).fill_(1)
        results.append(batched(product, units, deadline))
    return results[0] if len(results) == 1 else torch.cat(results)


def batched(product: Callable[[Tensor], Tensor], vectors: Tensor, deadline: Deadline) -> Tensor:
    if len(vectors) > _FEW:
        try:
            return torch.func.vmap(product)(vectors)
        except (RuntimeError, ValueError) as error:
            # Some backward has no batching rule. A real fault shows again below.
            if is_out_of_memory(error):
                raise
    return one_by_one(product, vectors, deadline)


def one_by_one(product: Callable[[Tensor], Tensor], vectors: Tensor, deadline: Deadline) -> Tensor:
    results = []
    for vector in vectors:
        deadline.check()
        results.append(product(vector))
    return torch.stack(results)
