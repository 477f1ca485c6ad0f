"""Parameter groups: what they may hold, and the problem that they describe."""

import functools
import inspect
import re
import warnings
from collections.abc import Mapping, Sequence
from difflib import get_close_matches
from fnmatch import fnmatchcase
from glob import escape
from itertools import accumulate
from typing import Any

from torch import Tensor, nn

from .closure.residual import Closure
from .closure.tracer import storage_address
from .core.arguments import number
from .core.layout import Layout
from .options import Options, unknown_key
from .projections.base import Projection, as_set, is_projection
from .projections.feasible import TRAINED, FeasibleSet, check_applies
from .projections.sparsity import GroupLasso, Lasso
from .run.problem import Problem
from .run.variables import Member, Run

PENALTIES = "l1_penalty", "l2_penalty"
_KEYS = ["params", "projection", *PENALTIES, "weight_decay", "lr", "name", "param_names"]
TIED = "tied_names"  # A key of groups that have some.
SCHEDULER_KEYS = ["initial_lr", "max_lr", "min_lr"]
_OF_OTHER_OPTIMIZERS = ["betas", "eps", "momentum", "nesterov", "amsgrad", "maximize"]


def check_keys(group: Mapping[str, Any], index: int) -> None:
    """Trainers keep notes of their own in a group. What looks meant for LMMM is refused."""
    for key, value in group.items():
        is_option = key in _OF_OTHER_OPTIMIZERS or key in Options.__dataclass_fields__
        is_meant = is_option or _holds_a_set(value) or get_close_matches(str(key), _KEYS, 1, 0.75)
        if is_meant and key not in [*_KEYS, *SCHEDULER_KEYS, TIED]:
            raise ValueError(unknown_key(f"key in group {index}:", key, value, _KEYS))
    if "params" not in group:
        raise ValueError(f"Group {index} has no 'params'. List its tensors under that key.")


def _holds_a_set(value: object) -> bool:
    return any(map(callable, value.values() if isinstance(value, Mapping) else [value]))


def check_group(group: Mapping[str, Any], projection: object, index: int) -> None:
    """Raise unless a projection fits the group's tensors, and its penalty and rate are sound."""
    _penalties(group, index)
    _rates(group, index)
    l1s = _penalties(group, index, "l1_penalty")
    for position, (_, entry) in enumerate(_projections(group, projection, index)):
        parameter = group["params"][position]
        if entry is not None and as_set(entry)._joined is None and parameter.requires_grad:
            as_set(entry)._follow_edits()
            check_applies(as_set(entry), parameter, _label(group, index, position))
        if parameter.requires_grad:
            _lasso(l1s[position], parameter, entry, _label(group, index, position))


def _lasso(setting: Any, parameter: Tensor, projection: Any, label: str) -> Lasso | None:
    if not getattr(setting, "c", setting):
        return None
    if own := projection and as_set(projection):
        own._follow_edits()
    return Lasso.of(setting, parameter, own, label)


def check_patterns(settings: Mapping[str, Any], groups: Sequence[Mapping[str, Any]]) -> None:
    """Against the groups that the settings are for."""
    for key in ("projection", *PENALTIES):
        users = [group for group in groups if group.get(key) is settings.get(key)]
        if isinstance(patterns := settings.get(key), Mapping) and users:
            _check_reach(key, tuple(patterns), _all_names(users), _all_names(groups))


def _all_names(groups: Sequence[Mapping[str, Any]]) -> tuple[str, ...]:
    return tuple(n for g in groups for key in ("param_names", TIED) for n in g.get(key, ()))


def tied_names(params: object) -> dict[str, str]:
    """The names that `named_parameters()` leaves out, each with the one that it gives."""
    if getattr(params, "gi_code", None) is not nn.Module.named_parameters.__code__:
        return {}
    call, first = inspect.getgeneratorlocals(params), dict[int, str]()  # type: ignore[arg-type]
    named = call["self"].named_parameters(call["prefix"], call["recurse"], remove_duplicate=False)
    return {name: own for name, p in named if (own := first.setdefault(id(p), name)) != name}


def _per_tensor(group: Mapping[str, Any], key: str, setting: Any) -> list[tuple[str | None, Any]]:
    """For each tensor, the pattern that one of its names matches, and its value of a setting."""
    if not (isinstance(setting, Mapping) and group["params"]):
        return [(None, setting)] * len(group["params"])
    names, tied = group.get("param_names", []), group.get(TIED, {})
    ids = [id(parameter) for parameter in group["params"]]
    found = matches(key, setting, names := [*names, *tied])
    owners = ids + [ids[names.index(name)] for name in tied.values()]
    by_tensor: dict[int, tuple[str, str]] = {}
    for owner, name, pattern in zip(owners, names, found, strict=True):
        if pattern is not None and setting[pattern] is not None:
            first_name, first = by_tensor.setdefault(owner, (name, pattern))
            if not _are_equal(setting[first], setting[pattern]):
                raise ValueError(
                    f"In {key}, {first!r} and {pattern!r} differ, but {first_name!r} and {name!r} "
                    "are two names of one tied tensor. Keep one pattern, and give it an "
                    "Intersection if two sets must hold."
                )
    patterns = [by_tensor.get(owner, (None, None))[1] for owner in ids]
    return [(pattern, setting.get(pattern)) for pattern in patterns]


def _are_equal(first: object, second: object) -> bool:
    """Equal sets are not ==, and their text leaves out large tensors."""
    return first is second or (repr(first) == repr(second) and "<tensor" not in repr(first))


def _projections(
    group: Mapping[str, Any], projection: Any, index: int
) -> list[tuple[str | None, Projection | None]]:
    for entry in projection.values() if isinstance(projection, Mapping) else [projection]:
        if not (entry is None or is_projection(entry)):
            raise TypeError(
                f"The projection of group {index} must be a set such as NonNegative(), a function "
                f"from tensor to tensor, a dict of those by name, or None; got {entry!r}."
            )
    return _per_tensor(group, "projection", projection)


def _penalties(group: Mapping[str, Any], index: int, key: str = "l2_penalty") -> list[Any]:
    def checked(value: object) -> object:
        is_group = isinstance(value, GroupLasso) and key == "l1_penalty"
        return value if is_group else number(f"{key} of group {index}", value, at_least=0)

    values = [value for _, value in _per_tensor(group, key, group.get(key))]
    distinct = {id(value): value for value in values if value is not None}
    found = {identity: checked(value) for identity, value in distinct.items()}
    return [found.get(id(value), 0.0) for value in values]


def carry_over(own: Mapping[str, Any], loaded: dict[str, Any]) -> None:
    """Give a loaded group what a checkpoint lacks. Its penalties go by position, not by name."""
    loaded["projection"], names = own.get("projection"), own.get("param_names")
    if "l1_penalty" in loaded:
        loaded["l1_penalty"] = _from_plain(loaded["l1_penalty"])
    if names and names != loaded.get("param_names"):
        for key in (key for key in PENALTIES if isinstance(loaded.get(key), Mapping)):
            loaded[key] = dict(zip(map(escape, names), _penalties(loaded, 0, key), strict=True))
        loaded["param_names"] = names
    if names:
        loaded.pop(TIED, None)
    for key in own.keys() & {*PENALTIES, "weight_decay", TIED, *SCHEDULER_KEYS}:
        loaded.setdefault(key, own[key])


def plain_setting(value: Any) -> Any:
    """Without NumPy's scalars or a `GroupLasso`, which `torch.load` refuses."""
    if isinstance(value, GroupLasso):
        return [value.c, value.dim]
    if isinstance(value, Mapping):
        return {plain_setting(key): plain_setting(entry) for key, entry in value.items()}
    if isinstance(value, list):
        return list(map(plain_setting, value))
    return value.item() if hasattr(value, "item") and not isinstance(value, Tensor) else value


def _from_plain(l1_penalty: Any) -> Any:
    if isinstance(l1_penalty, Mapping):
        return {pattern: _from_plain(entry) for pattern, entry in l1_penalty.items()}
    return GroupLasso(*l1_penalty) if isinstance(l1_penalty, list) else l1_penalty


def _rates(group: Mapping[str, Any], index: int) -> tuple[float, float]:
    """`lr` and `weight_decay`."""
    rate, decay = group["lr"], group.get("weight_decay", 0)
    return (
        number(f"lr of group {index}", rate, at_least=0),
        number(f"weight_decay of group {index}", decay, at_least=0),
    )


def _label(group: Mapping[str, Any], index: int, position: int) -> str:
    names = group.get("param_names")
    return repr(names[position]) if names else f"tensor {position} of group {index}"


def _check_constant(runs: Sequence[Run]) -> None:
    """A set is fixed during a step, so it can neither follow a parameter nor be trained."""
    owners: dict[int, list[Member]] = {}  # By the address of their memory.
    for run in {id(r.projection): r for r in runs if r.projection is not None}.values():
        assert run.projection is not None
        as_set(run.projection)._follow_edits()
        for part in as_set(run.projection)._parts:
            for name, (_, value, _) in part._arguments.items():
                if value is None:
                    continue
                for member in () if owners else (m for other in runs for m in other.members):
                    owners.setdefault(storage_address(member.parameter), []).append(member)
                for member in owners.get(storage_address(value) or -1, ()):
                    offset = value.data_ptr() - member.parameter.data_ptr()
                    if 0 <= offset < member.parameter.nbytes:
                        raise ValueError(
                            f"In group {run.group}, {name} of {type(part).__name__} is "
                            f"{member.label}, {TRAINED}"
                        )
            if part._untrained:
                warnings.warn(
                    f"In group {run.group}, {part._untrained[0]} of {type(part).__name__} requires "
                    "grad, but this set's data are constants and get no gradient. If that is "
                    "meant, pass .detach(). To train a bound, tie it to its tensor with "
                    "Joint(Polyhedron(...)), or give a plain Box to least_squares.",
                    UserWarning,
                    stacklevel=2,
                )


def describe(
    closures: Sequence[Closure], groups: Sequence[Mapping[str, Any]], projections: Sequence[Any]
) -> Problem:
    runs, frozen = _runs(groups, projections)
    members = [member for run in runs for member in run.members]
    layout = Layout([m.parameter for m in members], [m.label for m in members])
    ends = accumulate(len(run.members) for run in runs)
    sets = [
        (range(end - len(run.members), end), run.projection, run.group)
        for run, end in zip(runs, ends, strict=True)
    ]
    weights = [member.penalty for member in members]
    penalty = layout.filled(weights) if any(weights) else None
    places = [member.place for member in members]
    lassos = {index: member.lasso for index, member in enumerate(members) if member.lasso}
    return Problem(closures, FeasibleSet(layout, sets, lassos), places, frozen, penalty, runs)


def trainable(groups: Sequence[Mapping[str, Any]], projections: Sequence[Any]) -> list[Run]:
    """What a step from `.grad` needs to know."""
    return _runs(groups, projections)[0]


def _runs(
    groups: Sequence[Mapping[str, Any]], projections: Sequence[Any]
) -> tuple[list[Run], list[Tensor]]:
    """The trainable tensors, and the frozen ones."""
    runs: dict[object, Run] = {}
    frozen, seen, checked = list[Tensor](), set[int](), set[int]()
    for index, (group, setting) in enumerate(zip(groups, projections, strict=True)):
        entries, penalties = _projections(group, setting, index), _penalties(group, index)
        rates, l1s = _rates(group, index), _penalties(group, index, "l1_penalty")
        if isinstance(setting, Mapping) and id(setting) not in checked:  # It may have been edited.
            _check_reach("projection", tuple(setting), names := _all_names(groups), names)
            checked.add(id(setting))
        for position, parameter in enumerate(group["params"]):
            is_new = id(parameter) not in seen and parameter.numel()
            if is_new and parameter.requires_grad:
                pattern, projection = entries[position]
                is_joint = projection is not None and as_set(projection)._joined is not None
                # A pattern can match tensors of all the groups that share its dict.
                joint = index if pattern is None else (id(setting), pattern)
                key = joint if is_joint else (index, position)
                run = runs.setdefault(key, Run([], projection, index))
                label = _label(group, index, position)
                lasso = _lasso(l1s[position], parameter, projection, label)
                run.members.append(
                    Member(parameter, label, len(seen), penalties[position], *rates, lasso)
                )
            elif is_new:
                frozen.append(parameter)
            seen.add(id(parameter))
    _check_constant(list(runs.values()))
    return list(runs.values()), frozen


# Settings that are given per parameter, as a dict from `fnmatch` patterns on their names.

_SHOWN = 40  # Names in a message.
# What `torch.compile` and `DistributedDataParallel` add to a name.
_WRAPPERS = re.compile(r"(?<![^.])(_orig_mod|module)\.")
# What torch's parametrizations, pruning, `spectral_norm` and `weight_norm` make of a name.
_COMPUTED = re.compile(r"parametrizations\.(\w+)\.original\d*$|(\w+)_orig$|(weight\w*)_[gv]$")


def matches(key: str, patterns: Mapping[Any, Any], names: Sequence[str]) -> list[str | None]:
    """The pattern that applies to each name, if one does."""
    if not names:
        raise ValueError(
            f"{key} is a dict of patterns, and these parameters have no names. Pass "
            "model.named_parameters(), or pairs of a name and a tensor."
        )
    for pattern in patterns:
        if not isinstance(pattern, str):
            raise TypeError(
                f"The keys of {key} must be patterns such as '*.weight', got {pattern!r}."
            )
    found = _matching(tuple(patterns), tuple(names))
    if twice := [name for name in names if found[name][1:]]:
        first, second, *_ = found[twice[0]]
        both = [name for name in twice if {first, second} <= set(found[name])]
        raise ValueError(
            f"In {key}, {first!r} and {second!r} both match {_listed(both)}. Narrow one of them."
        )
    return [next(iter(found[name]), None) for name in names]


@functools.lru_cache(maxsize=64)
def _check_reach(
    key: str, patterns: tuple[str, ...], names: tuple[str, ...], known: tuple[str, ...]
) -> None:
    """Each pattern must match one of the names, and miss no weight that it was meant for."""
    found = _matching(patterns, names)
    for name in names:
        shown = _COMPUTED.sub(lambda match: "".join(match.groups("")), name)
        if shown not in known and not found[name] and (hit := _matching(patterns, (shown,))[shown]):
            raise ValueError(
                f"In {key}, {hit[0]!r} matches {shown!r}, which is no parameter: it is computed "
                f"from {name!r}. Remove that parametrization, or give {name!r} a pattern of its "
                "own, with None to leave it alone."
            )
    for pattern in patterns:
        if not any(pattern in matched for matched in found.values()):
            raise ValueError(
                f"In {key}, {pattern!r} matches no parameter. Their names are {_listed(names)}."
            )


def warn_of_unlisted_weights(
    patterns: Mapping[str, Any], groups: Sequence[Mapping[str, Any]]
) -> None:
    """In a list of names, all that shows of a tied weight is the bias beside it."""
    names = [_COMPUTED.sub(lambda m: "".join(m.groups("")), name) for name in _all_names(groups)]
    weights = {name.removesuffix("bias") + "weight" for name in names if name.endswith(".bias")}
    unlisted = tuple(sorted(weights.difference(names)))
    for name, hit in _matching(tuple(patterns), unlisted).items():
        if hit:
            warnings.warn(
                f"In projection, {hit[0]!r} would match {name!r}, but LMMM was not given that "
                "name. If that weight is tied to another, its set does not hold: pass "
                "model.named_parameters() itself, and not a list of it.",
                UserWarning,
                stacklevel=2,
            )
            return


@functools.lru_cache(maxsize=64)  # Each step asks again.
def _matching(patterns: tuple[str, ...], names: tuple[str, ...]) -> dict[str, list[str]]:
    """A name also goes by what it was before it was wrapped, unless another tensor has that."""
    found = {}
    for name in names:
        bare = _WRAPPERS.sub("", name)
        aliases = name, name.replace("_orig_mod.", ""), name if bare in names else bare
        found[name] = [p for p in patterns if any(fnmatchcase(alias, p) for alias in aliases)]
    return found


def _listed(names: Sequence[str]) -> str:
    more = f" and {len(names) - _SHOWN} more" if names[_SHOWN:] else ""
    return ", ".join(map(repr, names[:_SHOWN])) + more
