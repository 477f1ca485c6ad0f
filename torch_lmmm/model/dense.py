"""The dense Jacobian of a small problem, and its QR factor."""

import warnings
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from ..autodiff.residual import NAN_PRODUCT, ClosureError
from ..autodiff.routes import Graph
from ..numerics import noise, norm, widest_dtype
from .linearization import Counts, Linearization

MAX_DENSE_PARAMETERS = 5_000
MAX_DENSE_ENTRIES = 2**27  # Of the Jacobian: 1 GiB in float64.
_BATCH_ENTRIES = 2**22  # Of intermediate results, in one batch of products.
_FEW = 4  # So few products cost less one by one than batched.


def check_dense_size(user: str, parameters: int, rows: int | None) -> None:
    if parameters > MAX_DENSE_PARAMETERS or parameters * (rows or 0) > MAX_DENSE_ENTRIES:
        size = f"{parameters:,} parameters" + (f" and {rows:,} residuals" if rows else "")
        raise ValueError(
            f"{user} forms the dense Jacobian, and this problem is too large: {size}. The limits "
            f"are {MAX_DENSE_PARAMETERS:,} parameters and {MAX_DENSE_ENTRIES:,} entries in a row "
            "block. Use solver='auto' to fit it, freeze parameters, or pass a list of closures."
        )


def triangular_factor(linearization: Linearization) -> Tensor:
    """R of the QR factorisation of [J, F/unit], square and in the widest dtype.

    With fewer rows than columns, [J, F/unit] itself serves as well, above rows of zeros.
    """
    if linearization.triangle is None:
        linearization.triangle = _factor(linearization)
        if not linearization.triangle.isfinite().all():
            raise ClosureError(NAN_PRODUCT)
    return linearization.triangle


def gram_matrix(linearization: Linearization, scale: Tensor | None) -> Tensor:
    """JᵀJ, with the columns of J divided by `scale`."""
    size, jacobian_of = linearization.layout.size, _counted_once(linearization.counts)

    def part(graph: Graph, _: int) -> Tensor:
        jacobian = jacobian_of(graph).to(linearization.layout.dtype)
        jacobian = jacobian if scale is None else jacobian / scale
        # By symmetry, one of the four quarters need not be computed.
        half, gram = size // 2, jacobian.new_empty(size, size)
        gram[:half] = jacobian[:, :half].T @ jacobian
        gram[half:, half:] = jacobian[:, half:].T @ jacobian[:, half:]
        gram[half:, :half] = gram[:half, half:].T
        return gram.view(-1)

    return linearization.total(part, size * size).view(size, size)


def _factor(linearization: Linearization) -> Tensor:
    dtype, width = widest_dtype(linearization.layout.device), linearization.layout.size + 1
    jacobian_of = _counted_once(linearization.counts)

    def absorb(triangle: Tensor | None, graph: Graph, _: int) -> Tensor:
        residual = graph.residual[:, None].to(dtype) / linearization.unit
        rows = torch.cat([jacobian_of(graph).to(dtype), residual], 1)
        return _reduce(rows if triangle is None else torch.cat([triangle, rows]))

    def local() -> Tensor:
        triangle = linearization.blocks.fold(absorb)
        return (
            linearization.point.new_zeros(width, width, dtype=dtype)
            if triangle is None
            else triangle
        )

    ranks = linearization.ranks
    if ranks.count == 1:
        return local()
    return _reduce(ranks.stack(lambda: local().reshape(-1), width**2, dtype).view(-1, width))


def _counted_once(counts: Counts) -> Callable[[Graph], Tensor]:
    """`dense_jacobian` for each block in turn. The costliest block counts for the whole pass."""
    before = replace(counts)

    def jacobian_of(graph: Graph) -> Tensor:
        own = replace(before)
        jacobian = dense_jacobian(graph, own)
        counts.jvps, counts.vjps = max(counts.jvps, own.jvps), max(counts.vjps, own.vjps)
        return jacobian

    return jacobian_of


def _reduce(rows: Tensor) -> Tensor:
    triangle = rows if len(rows) < rows.shape[1] else torch.linalg.qr(rows, mode="r").R
    return torch.nn.functional.pad(triangle, (0, 0, 0, rows.shape[1] - len(triangle)))


def dense_jacobian(graph: Graph, counts: Counts) -> Tensor:
    """J by the cheapest of three ways: from the layers, by columns, or by rows."""
    rows, columns = len(graph.residual), graph.layout.size
    if not rows:
        return graph.residual.new_zeros(0, columns)
    if (jacobian := _from_layers(graph, counts)) is not None:
        return jacobian
    if columns <= rows:
        counts.jvps += columns
        jacobian = _on_identity(graph.jvp, graph.gradient, graph).T
        if rows > _BATCH_ENTRIES**0.5 or not jacobian.isnan().any():
            return jacobian
    # Also the way out where forward products meet 0·∞, which the backward ones mask.
    counts.vjps += rows
    return _on_identity(graph.vjp, graph.residual, graph)


def _on_identity(product: Callable[[Tensor], Tensor], like: Tensor, graph: Graph) -> Tensor:
    """The products with every unit vector, as rows."""
    size = len(like)
    batch = max(1, _BATCH_ENTRIES // max(graph.trace.entries, size))
    results = []
    for start in range(0, size, batch):
        units = like.new_zeros(min(batch, size - start), size)
        units.diagonal(start).fill_(1)
        results.append(_batched(product, units))
    return results[0] if len(results) == 1 else torch.cat(results)


def _batched(product: Callable[[Tensor], Tensor], vectors: Tensor) -> Tensor:
    if len(vectors) > _FEW:
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "There is a performance drop")
                return torch.func.vmap(product)(vectors)
        except torch.OutOfMemoryError:
            raise
        except (RuntimeError, ValueError):
            pass  # Some backward has no batching rule. A real fault shows again below.
    return torch.stack([product(vector) for vector in vectors])


def _from_layers(graph: Graph, counts: Counts) -> Tensor | None:
    """J from the layers' inputs and output gradients, where samples do not interact.

    It takes one backward pass per output of a sample. One product checks the result.
    """
    layout, calls, rows = graph.layout, graph.trace.layers, len(graph.residual)
    covered = {index for call in calls for index in (call.weight, call.bias)}
    samples = calls[0].positions if calls else 0
    if not calls or rows % samples or any(c.window or c.positions != samples for c in calls):
        return None
    outputs = rows // samples
    others = [i for i in range(len(layout.parameters)) if i not in covered]
    if outputs + sum(layout.sizes[i] for i in others) >= min(rows, layout.size) / 2:
        return None
    # Samples come last in memory, where they make the outer products fast.
    jacobian = graph.gradient.new_zeros(layout.size, samples, outputs)
    for output in range(outputs):
        selector = graph.residual.new_zeros(samples, outputs)
        selector[:, output] = 1
        graph.vjp_with_layers(selector.view(-1))
        for call in calls:
            if (gradients := call.gradient_rows()) is None:
                continue
            gradients, inputs = gradients.T.contiguous(), next(call.input_rows()).T.contiguous()
            target = jacobian[layout.spans[call.weight], :, output].unflatten(0, (-1, len(inputs)))
            target.addcmul_(gradients[:, None], inputs)
            if call.bias is not None:
                jacobian[layout.spans[call.bias], :, output] += gradients
    jacobian = jacobian.view(-1, rows).T
    u = noise(graph.gradient, seed=10)
    for index in others:
        u[layout.spans[index]] = 0
    counts.vjps += outputs
    counts.jvps += 1
    expected = graph.jvp(u)
    if not norm(jacobian @ u - expected) <= 100 * graph.trace.eps * norm(expected):
        return None
    for span in (layout.spans[index] for index in others):
        units = u.new_zeros(span.stop - span.start, layout.size)
        units.diagonal(span.start).fill_(1)
        counts.jvps += len(units)
        jacobian[:, span] = _batched(graph.jvp, units).T
    return jacobian
