"""Works out which entries of the residual can share a backward pass, and still be told apart.

Entries can share a pass if no row of any use reaches more than one of them. That holds for one
output of each sample, unless samples interact. Nothing here is trusted: a true product checks it.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from ..core.numerics import noise
from .uses import Uses


@dataclass(frozen=True)
class Pass:
    """`owned` has, for each use, a matrix that lists each entry's rows, padded with −1.

    None stands for a use whose rows are in the entries' own order, equally many for each.
    """

    entries: Tensor
    terms: list[int]
    owned: dict[int, Tensor | None]


def guess_passes(uses: Uses, like: Tensor) -> list[Pass] | None:
    """The usual layout: in each term and in each use, samples come first."""
    passes, start = [], 0
    for term, size in enumerate(uses.shapes[0]):
        gradients = uses.gradients(torch.ones_like(like), [term]) if size else []
        rows = {k: uses.found[k].rows for k, found in enumerate(gradients) if found is not None}
        samples = min(rows.values(), default=size or 1)
        if any(count % samples for count in (size, *rows.values())):
            return None
        entries = torch.arange(start, start + size, device=like.device).view(samples, -1)
        passes += [Pass(column, [term], dict.fromkeys(rows)) for column in entries.T]
        start += size
    return passes


def group_entries(uses: Uses, like: Tensor, most: int) -> list[Tensor] | None:
    """Entries that can probably share a pass, in any layout. None if that takes too many passes.

    Two entries belong to one sample if the earliest use that reaches them does so by the same rows.
    """
    groups: list[Tensor] = []
    is_open = torch.ones_like(like, dtype=torch.bool)
    for count, reaches in _forward_probes(uses, like):
        rows = torch.arange(count, device=like.device)
        if not (reached := reaches(rows >= 0) & is_open).any():
            continue
        ones, zeros = (_bits(reaches, labels, count)[reached] for labels in (rows, ~rows))
        entries, is_open = reached.nonzero()[:, 0], is_open & ~reached
        keys = 2 * _ranks(ones * 2 * count + zeros) + (ones & zeros != 0)
        if len(groups) + len(distinct := keys.unique()) > most:
            return None
        groups += [entries[keys == key] for key in distinct]
        if not is_open.any():
            return groups
    return [*groups, is_open.nonzero()[:, 0]]


def trace_pass(uses: Uses, entries: Tensor, like: Tensor) -> Pass:
    """Find the entry that owns each row, by passes that spell the entries' numbers in bits."""
    ends = torch.tensor(uses.shapes[0], device=like.device).cumsum(0)
    terms = torch.searchsorted(ends, entries, right=True).unique().tolist()

    def reaches(chosen: Tensor) -> Tensor:
        gradients = uses.gradients(torch.zeros_like(like).index_fill_(0, entries[chosen], 1), terms)
        parts = [
            entries.new_zeros(use.rows, dtype=torch.bool) if g is None else use.by_row(g).any(1)
            for use, g in zip(uses.found, gradients, strict=True)
        ]
        return torch.cat(parts)

    numbers = torch.arange(1, len(entries) + 1, device=like.device)
    owned: dict[int, Tensor | None] = {}
    for index, owners in enumerate(_bits(reaches, numbers, len(entries) + 1).split(uses.shapes[1])):
        if torch.equal(owners, numbers):
            owned[index] = None
        elif len(rows := ((owners > 0) & (owners <= len(entries))).nonzero()[:, 0]):
            places = _ranks(owners[rows])
            table = rows.new_full((len(entries), int(places.max()) + 1), -1)
            owned[index] = table.index_put_((owners[rows] - 1, places), rows)
    return Pass(entries, terms, owned)


def _forward_probes(uses: Uses, like: Tensor) -> Iterator[tuple[int, Callable[[Tensor], Tensor]]]:
    """For each use: its rows' count, and a function that tells which entries some of them reach."""
    cotangent = torch.ones_like(like).requires_grad_()
    with torch.enable_grad():
        gradients = uses.gradients(cotangent, range(len(uses.terms)), create_graph=True)
        pairs = zip(uses.found, gradients, strict=True)
        by_row = [use.by_row(g) for use, g in pairs if g is not None and g.requires_grad]
    for rows in by_row:

        def reaches(chosen: Tensor, rows: Tensor = rows) -> Tensor:
            tangent = noise(rows, seed=13) * chosen[:, None]
            (image,) = torch.autograd.grad(rows, cotangent, tangent, True, materialize_grads=True)
            return image != 0

        yield len(rows), reaches


def _bits(reaches: Callable[[Tensor], Tensor], labels: Tensor, count: int) -> Tensor:
    """For each target, the bitwise or of the labels of the sources that reach it."""
    places = range(max(1, (count - 1).bit_length()))
    return torch.stack([reaches(labels >> k & 1 == 1).long() << k for k in places]).sum(0)


def _ranks(keys: Tensor) -> Tensor:
    """For each key, how many equal ones come before it."""
    ordered, order = keys.sort(stable=True)
    ranks = torch.arange(len(keys), device=keys.device) - torch.searchsorted(ordered, ordered)
    return torch.empty_like(ranks).index_copy_(0, order, ranks)
