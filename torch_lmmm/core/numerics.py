"""Arithmetic that holds at any representable scale, and noise that spares the user's stream."""

import functools
import math
from collections import deque
from collections.abc import Callable, Sequence
from contextvars import ContextVar
from typing import Any, TypeVar

import torch
from torch import Tensor

from .tuning import SHARED

Real = TypeVar("Real", float, Tensor)  # A number for one problem, or one for each of many.

REPEATABLE = ContextVar("REPEATABLE", default=False)  # Set where ranks must agree to the last bit.
_WITHOUT_FLOAT64 = {"mps"}
_MAX_MATRICES = 2**14  # In one call. cuSOLVER's batched `eigh` refuses about twice as many.
_STRIP = 128  # Columns. Narrower strips skip more of a symmetric half, in slower products.
_NOISE_PERIOD = 65_537  # Prime, so that no row length lines up with it.
_SEED_STRIDE = 40_503  # The period over the golden ratio keeps nearby seeds far apart.


def norm(vector: Tensor, square: float | None = None) -> float:
    """The Euclidean norm of a real vector, even where its `square` over- or underflows."""
    # In float32 a dot product is some thirty times more accurate than `Tensor.norm`.
    square = float(vector.dot(vector)) if square is None else square
    limits = torch.finfo(vector.dtype)
    if limits.tiny / limits.eps**2 < square < math.inf or vector.numel() == 0:
        return math.sqrt(square)
    largest = float(vector.abs().max())
    if not 0 < largest < math.inf:
        return largest
    scaled = vector / largest
    return largest * math.sqrt(float(scaled.dot(scaled)))


def norm_of_each(*vectors: Tensor) -> list[float]:
    """With one wait for the device."""
    squares = torch.stack([vector.dot(vector) for vector in vectors]).tolist()
    return list(map(norm, vectors, squares))


def on_device(values: Sequence[float], like: Tensor) -> Tensor:
    """A short vector. Its entries travel as arguments of kernels, as a copy would have to wait."""
    return torch.stack([like.new_full((), value) for value in values] or [like[:0]]).view(-1)


def sent(tensor: Tensor, device: torch.device) -> Tensor:
    """From the host without a wait, except on MPS, which might read a source that is freed."""
    return tensor.to(device, non_blocking=device.type != "mps" and tensor.is_cpu)


def converted(value: Any, like: Tensor) -> Any:
    """A state whose tensors have another's dtype and device."""
    if isinstance(value, Tensor):
        return value.to(like.dtype).to(like.device)
    if isinstance(value, list):
        return [converted(entry, like) for entry in value]
    if isinstance(value, dict):
        return {key: converted(entry, like) for key, entry in value.items()}
    is_record = hasattr(value, "__dataclass_fields__")
    return type(value)(**converted(vars(value), like)) if is_record else value


def decomposed(function: Callable[..., Any], matrix: Tensor, **options: Any) -> tuple[Tensor, ...]:
    """A decomposition from `torch.linalg`, made on the host if the device has no kernel for it."""
    if (batch := matrix.shape[:-2]).numel() > _MAX_MATRICES:
        stacks = matrix.flatten(0, -3).split(_MAX_MATRICES)
        parts = zip(*(decomposed(function, stack, **options) for stack in stacks), strict=True)
        return tuple(torch.cat(part).unflatten(0, batch) for part in parts)
    try:
        return function(matrix, **options)
    except NotImplementedError:
        return tuple(part.to(matrix.device) for part in function(matrix.cpu(), **options))


def psd_eigh(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Of a positive semidefinite matrix. Dead units give exact zeros, on which LAPACK can fail."""
    matrix = matrix.nan_to_num(0, 0, 0)
    limits = torch.finfo(matrix.dtype)
    size = matrix.diagonal().max().clamp(min=limits.tiny)
    matrix = matrix / size
    matrix = matrix * (matrix.abs() > limits.eps**2)
    matrix.diagonal().add_(limits.eps)
    values, vectors = decomposed(torch.linalg.eigh, matrix)
    return (values - limits.eps).clamp(min=0) * size, vectors


def precise_norm(vector: Tensor) -> float:
    """The norm with digits to spare, so that the difference of two such norms means something."""
    return norm(vector.to(widest_dtype(vector.device)))


def norms(tensor: Tensor, dim: int | tuple[int, ...]) -> Tensor:
    """Euclidean norms along `dim`, which is kept, safe from over- and underflow."""
    size = tensor.abs()
    largest = size.amax(dim, keepdim=True).clamp(min=torch.finfo(size.dtype).tiny)
    return largest * (size / largest).square().sum(dim, keepdim=True).sqrt()


def typical(values: Tensor) -> Tensor:
    """The geometric mean of the positive entries, or 1. Unlike a mean, it resists outliers."""
    return values.log().where(values > 0, torch.nan).nanmean().exp().nan_to_num(1)


def running_sums(values: Tensor) -> Tensor:
    """`cumsum` along the last dimension. On CUDA, torch's own varies in its last digits."""
    if not REPEATABLE.get():
        return values.cumsum(-1)
    for power in range((values.shape[-1] - 1).bit_length()):
        values = values + torch.nn.functional.pad(values[..., : -(2**power)], (2**power, 0))
    return values


def gram(matrix: Tensor, between_strips: Callable[[], object]) -> Tensor:
    """matrixᵀ·matrix, from strips of its upper triangle."""
    size = matrix.shape[1]
    result = matrix.new_empty(size, size)
    for start in range(0, size, _STRIP):
        between_strips()
        columns = slice(start, start + _STRIP)
        rows = _used_rows(matrix[:, columns])
        strip = matrix[rows, columns].T @ matrix[rows, start:]
        result[start:, columns], result[columns, start:] = strip.T, strip
    return result


def _used_rows(strip: Tensor) -> Tensor | slice:
    """Those that are not all 0, if they are few. Off the host, looking would be a wait."""
    if not strip.is_cpu or 2 * strip[:, 0].count_nonzero() >= len(strip):
        return slice(None)
    rows = strip.any(1).nonzero()[:, 0]
    return rows if 2 * len(rows) < len(strip) else slice(None)


def power_of_two(value: float, dtype: torch.dtype) -> float:
    """A power of two near `value`, by which `dtype` can divide without rounding."""
    if not 0 < value < math.inf:
        return 1.0
    tiny = torch.finfo(dtype).tiny
    return min(max(math.ldexp(0.5, math.frexp(value)[1]), tiny), 1 / tiny)


class ScaledSum:
    """A sum of vectors that each come with a power of two, which never forms the product."""

    def __init__(self, like: Tensor) -> None:
        self._like = like
        self._sum: Tensor | None = None
        self._unit = 0.0

    def add(self, vector: Tensor, unit: float) -> None:
        if self._sum is None:
            self._sum, self._unit = vector, unit
        else:
            larger = max(unit, self._unit)
            self._sum, self._unit = self.over(larger) + vector * (unit / larger), larger

    def over(self, unit: float) -> Tensor:
        if self._sum is None:
            return torch.zeros_like(self._like)
        return self._sum if unit == self._unit else self._sum * (self._unit / unit)


class Mixer:
    """Anderson's acceleration of a fixed-point iteration."""

    def __init__(self, depth: int) -> None:
        self._history: deque[tuple[Tensor, Tensor, Tensor]] = deque(maxlen=depth)

    def mixed(self, result: Tensor, change: Tensor, weighted: Tensor) -> Tensor:
        """The affine combination of the latest results whose changes cancel best.

        `change` is what the iteration added to its input, and `weighted` that times the metric.
        """
        self._history.append((result, change, weighted))
        if len(self._history) == 1:
            return result
        results, changes, products = map(torch.stack, zip(*self._history, strict=True))
        overlaps = changes @ products.T
        overlaps.diagonal().mul_(1 + SHARED.anderson_ridge)
        weights = decomposed(lambda m: torch.linalg.solve_ex(m, torch.ones_like(m[0])), overlaps)[0]
        # Large weights would magnify the rounding of the results themselves.
        return result + weights @ results.sub_(result) / weights.sum()


def where(condition: Any, chosen: Any, other: Any) -> Any:
    if isinstance(condition, Tensor):
        return torch.where(condition, chosen, other)
    return chosen if condition else other


def smaller(first: Any, second: Any) -> Any:
    """As `min`, it gives the first where either is NaN."""
    return where(second < first, second, first)


def larger(first: Any, second: Any) -> Any:
    return where(second > first, second, first)


def ratio(numerator: Any, denominator: Any, otherwise: float) -> Any:
    is_positive = denominator > 0
    return where(is_positive, numerator / where(is_positive, denominator, 1.0), otherwise)


def widest_dtype(device: torch.device) -> torch.dtype:
    """float64, on every device that has it."""
    return torch.float32 if device.type in _WITHOUT_FLOAT64 else torch.float64


def noise(like: Tensor, seed: int, offset: int = 0) -> Tensor:
    """Entries `offset` onward of a fixed sequence with mean 0, variance 1 and nothing near 0.

    An entry depends on its position alone, so a residual meets the same probe however its rows
    are dealt out to blocks and ranks.
    """
    table = _noise_table(like.dtype, like.device)
    start = (offset + seed * _SEED_STRIDE) % _NOISE_PERIOD
    stop = start + like.numel()
    if stop > _NOISE_PERIOD:
        table = table.repeat(-(-stop // _NOISE_PERIOD))
    return table[start:stop].clone().view(like.shape)


def magnitudes(x: Tensor) -> Tensor:
    """|x|, and 1 for an entry of 0, which gives no hint of its unit."""
    return x.abs().where(x != 0, 1)


def nudges(x: Tensor, share: float) -> Tensor:
    """Moves of about that share of each entry, in a fixed pattern along the first dimension."""
    pattern = noise(x.new_empty(len(x), *[1] * (x.ndim - 1)), seed=11)
    return share * magnitudes(x) * pattern


@functools.lru_cache(maxsize=8)
def _noise_table(dtype: torch.dtype, device: torch.device) -> Tensor:
    generator = torch.Generator(device="cpu").manual_seed(0)
    draw = torch.rand(_NOISE_PERIOD, generator=generator, dtype=torch.float64, device="cpu") - 0.5
    table = draw + draw.sign()
    return (table / table.square().mean().sqrt()).to(dtype).to(device)
