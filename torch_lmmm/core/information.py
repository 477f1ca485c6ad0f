"""What the losses return while error bars are taken, in place of their usual residuals.

Those have the right loss, but their JᵀJ is not the information in the data. A row here has the
same gradient, and a J that is linear in the loss's input. Each row answers for itself, so it does
not matter how the rows are split among calls, or how they are weighted and masked afterwards.
"""

import contextlib
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from enum import Enum, auto

import torch
from torch import Tensor


class Question(Enum):
    """What the rows hold. The closure's own weights then multiply it."""

    SCORE = auto()
    ZERO = auto()  # This leaves the rows that come from no loss.
    ONE = auto()
    FLOOR = auto()  # The least deviation of the score.
    SIZE = auto()  # A robust loss's input, over its scale.
    CURVATURE = auto()  # The mean over a window, whose half-width is a multiple of that scale.


_ASKED: ContextVar[tuple[Question, float, set[str]] | None] = ContextVar("asked", default=None)


@contextlib.contextmanager
def asking(question: Question = Question.SCORE, width: float = 1.0) -> Iterator[set[str]]:
    """It yields the kinds of loss that are met: "likelihood", "robust" or "unknown"."""
    token = _ASKED.set((question, width, kinds := set[str]()))
    try:
        yield kinds
    finally:
        _ASKED.reset(token)


def is_wanted(kind: str) -> bool:
    if asked := _ASKED.get():
        asked[2].add(kind)
    return bool(asked)


def of_robust(r: Tensor, scale: Tensor | float, slope: Callable[[Tensor], Tensor]) -> Tensor:
    """`slope` is the loss's derivative ψ."""
    question, width, _ = _ASKED.get() or (Question.SCORE, 1.0, None)
    reach, zeros = width * scale, torch.zeros_like(r * scale)
    answers: dict[Question, Callable[[], Tensor]] = {
        Question.SCORE: lambda: _with_value(r, slope(r)),
        Question.ONE: lambda: zeros + 1,
        Question.SIZE: lambda: r / scale,
        Question.CURVATURE: lambda: (slope(r + reach) - slope(r - reach)) / (2 * reach),
    }
    return answers.get(question, lambda: zeros)()


def of_likelihood(pearson: Tensor) -> Tensor:
    """Pearson's residuals give Fisher's information, and a deviation of 1 if the model holds."""
    question, *_ = _ASKED.get() or (Question.SCORE,)
    if question is Question.SCORE:
        return pearson
    return torch.full_like(pearson, question not in (Question.ZERO, Question.SIZE))


def of_counts(rate: Tensor, counts: Tensor) -> Tensor:
    return (rate - counts) * _inverse_root(rate)


def of_two_classes(logits: Tensor, positive: Tensor, negative: Tensor) -> Tensor:
    """The weights of both labels count as so many observations."""
    yes, no, total = logits.sigmoid(), (-logits).sigmoid(), positive + negative
    return (negative * yes - positive * no) * _inverse_root(total * yes * no)


def of_classes(logits: Tensor, shares: Tensor, dim: int) -> Tensor:
    """A sample's rows are not independent. One holds nothing, and one holds all of its score."""
    expected = shares.sum(dim, keepdim=True) * logits.softmax(dim)
    rows = _reflected(of_counts(expected, shares), expected.detach().sqrt(), dim)
    rows = rows.scatter(dim, expected.argmax(dim, keepdim=True), 0)
    return _reflected(rows, rows.detach(), dim)


def _reflected(rows: Tensor, direction: Tensor, dim: int) -> Tensor:
    """By Householder's reflection, which turns a direction onto the axis of its largest entry."""
    place = direction.abs().argmax(dim, keepdim=True)
    length = direction.norm(dim=dim, keepdim=True).copysign(direction.gather(dim, place))
    normal = direction.scatter_add(dim, place, length)
    normal = normal * _inverse_root(normal.square().sum(dim, keepdim=True))
    return rows - 2 * normal * (normal * rows).sum(dim, keepdim=True)


def _inverse_root(variance: Tensor) -> Tensor:
    """A constant. Where nothing can be observed, nothing is learned."""
    return torch.where(variance > 0, variance.detach().rsqrt(), 0)


def _with_value(residual: Tensor, value: Tensor) -> Tensor:
    return residual - residual.detach() + value.detach()
