"""The parameters as the stochastic step sees them: real tensors in float32 or float64."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..core.deadline import Deadline
from ..core.layout import Layout, as_real, check_parameter
from ..projections.base import Projection, as_set
from ..projections.feasible import Constraint, check_applies
from ..projections.sparsity import Lasso
from ..stochastic.state import Penalty, Variable

_HALVES = torch.bfloat16, torch.float16
_PROJECTION_ULPS = 100  # By which projecting a feasible point again may move it.


class Member(NamedTuple):
    """A trainable tensor. `place` is its number among all of the optimizer's."""

    parameter: Tensor
    label: str
    place: int
    penalty: float
    rate: float
    weight_decay: float
    lasso: Lasso | None


class Run(NamedTuple):
    """One tensor, or all those under one `Joint`, which move as one."""

    members: list[Member]
    projection: Projection | None
    group: int


class Slot:
    """What lasts from step to step about a run. Weights of 16 bits get a float32 master."""

    def __init__(self, run: Run) -> None:
        self._parameters = parameters = [member.parameter for member in run.members]
        # The key of a slot holds the projection's id, which must not pass to another object.
        self._projection, self.place = run.projection, run.members[0].place
        for member in run.members:
            check_parameter(member.parameter, member.label, also=_HALVES)
        self._shapes = list(map(_matrix_shape, parameters))
        self.has_master = any(parameter.dtype in _HALVES for parameter in parameters)
        if self.has_master and len({parameter.dtype for parameter in parameters}) > 1:
            raise TypeError(
                f"The Joint set of group {run.group} spans tensors of 16 bits and others. Give "
                "them one dtype."
            )
        self._layout = Layout(list(map(_widened, parameters)), [m.label for m in run.members])
        self.constraint, self._rounding = None, 0.0
        if run.projection is not None:
            joined = as_set(run.projection)._joined
            inner, members = joined or run.projection, range(len(parameters))
            self.constraint = Constraint(self._layout, members, inner, run.group, bool(joined))
            like = self.constraint._like
            check_applies(self.constraint.set, like, run.members[0].label)
            if self.constraint.set._bounds(like) is None:
                self._rounding = _PROJECTION_ULPS * self._layout.eps

    def read(self, masters: Mapping[int, Tensor]) -> Tensor:
        """The parameter's own memory if that will do, and otherwise a copy for `write`."""
        value = _joined([parameter.data for parameter in self._parameters])
        if not self.has_master:
            return value
        master = masters.get(self.place)
        if master is None or master.shape != value.shape:
            return value.float()
        master = master.to(value.device)
        return master.where(self._rounded(master) == value, value)  # Others have been edited.

    def write(self, value: Tensor) -> None:
        if self.has_master or self._parameters[1:]:
            value = self._rounded(value) if self.has_master else value
            parts = value.reshape(-1).split_with_sizes(self._layout.sizes)
            for parameter, part in zip(self._parameters, parts, strict=True):
                own = _joined([parameter.data])
                own.copy_(part.view(own.shape))

    def project_start(self, value: Tensor) -> None:
        """In place, and in the parameters too. It waits for the device."""
        if self.constraint:
            start = self.constraint.project_start(value.reshape(-1)).view(value.shape)
            if not torch.equal(start, value):
                self.write(value.copy_(start))

    def variable(
        self,
        run: Run,
        value: Tensor,
        gradients: Sequence[Tensor | None],
        unit: float | None = None,
    ) -> Variable:
        """The penalty's gradient is added here, unless they are a residual's, over a unit²."""
        gradient = None
        if any(part is not None for part in gradients):
            pairs = zip(gradients, self._parameters, strict=True)
            gradient = _joined([torch.zeros_like(p) if g is None else _dense(g) for g, p in pairs])
            gradient = gradient if gradient.dtype == value.dtype else gradient.to(value.dtype)
            penalties = [0.0] if unit else [member.penalty for member in run.members]
            if min(penalties) < max(penalties):
                gradient = gradient.addcmul(self._layout.filled(penalties), value)
            elif penalties[0]:
                gradient = gradient.add(value, alpha=penalties[0])
            if self.constraint and self.constraint.set._is_manifold:
                # ADMM's multipliers would take up the rest, and push a target through the centre.
                shaped = (self.constraint.shaped(t.reshape(-1)) for t in (value, gradient))
                gradient = as_real(self.constraint.set._tangential(*shaped)).view(value.shape)
        rate = min(member.rate for member in run.members)
        decay = min(member.weight_decay for member in run.members)
        lasso, penalty = run.members[0].lasso, None
        if lasso:
            lasso = replace(lasso, c=lasso.c / (unit or 1) ** 2)
            penalty = Penalty(partial(self._shrink, lasso), lasso.slope(value))
        project = self._project if self.constraint or lasso else None
        arguments = value, gradient, rate, decay, project, self._rounding, penalty
        return Variable(self.place, self._shapes, *arguments)

    def _shrink(self, lasso: Lasso, point: Tensor, target: Tensor, length: Tensor) -> Tensor:
        return lasso.proximal(target.reshape(-1), length, partial(self._project, point))

    def _project(self, point: Tensor, target: Tensor) -> Tensor:
        constraint, target = self.constraint, target.reshape(-1)
        if constraint is None:
            return target
        result = constraint.project(target)
        if not constraint.set._is_opaque:
            return result
        if result.is_cpu:
            constraint.check_finite()
        return result.where(result.isfinite().all(), point.reshape(-1))

    def _rounded(self, master: Tensor) -> Tensor:
        dtype = self._parameters[0].dtype
        if self.constraint is None:
            return master.to(dtype)
        shaped = self.constraint.shaped(master.reshape(-1))
        return self.constraint.set._rounded(shaped, dtype).reshape(master.shape)


class Slots:
    """The slots of the latest step, which the next one reuses unless something has changed."""

    def __init__(self) -> None:
        self._known: dict[object, Slot] = {}  # A slot keeps alive whatever its key has the id of.

    def of(self, runs: Sequence[Run], deadline: Deadline) -> list[Slot]:
        keys = [(id(run.projection), *map(_identity, run.members)) for run in runs]
        pairs = zip(keys, runs, strict=True)
        self._known = {key: self._known.get(key) or Slot(run) for key, run in pairs}
        for slot in self._known.values():
            if slot.constraint:
                slot.constraint.obey(deadline)
        return list(self._known.values())


def _identity(member: Member) -> object:
    parameter = member.parameter
    return id(parameter), member.place, parameter.shape, parameter.dtype, parameter.device


def _matrix_shape(parameter: Tensor) -> list[int]:
    """A row for each output. A complex entry counts as two."""
    shape, entries = list(parameter.shape), parameter.numel() * (1 + parameter.is_complex())
    while len(shape) > 2 and shape[0] == 1:  # As in a table of positions that broadcasts.
        del shape[0]
    return [shape[0], entries // shape[0]] if len(shape) > 1 else [entries]


def _widened(parameter: Tensor) -> Tensor:
    """Its master's shape and dtype, in next to no memory."""
    if parameter.dtype not in _HALVES:
        return parameter
    return parameter.new_zeros((), dtype=torch.float32).expand(parameter.shape).requires_grad_()


def _joined(tensors: Sequence[Tensor]) -> Tensor:
    if tensors[1:]:
        return torch.cat(list(map(as_real, tensors)))
    return torch.view_as_real(tensors[0].resolve_conj()) if tensors[0].is_complex() else tensors[0]


def _dense(gradient: Tensor) -> Tensor:
    """Without `coalesce`, a GPU would add repeated rows in any order, and ranks would drift."""
    if gradient.layout == torch.strided:
        return gradient
    return (gradient.coalesce() if gradient.is_sparse else gradient).to_dense()
