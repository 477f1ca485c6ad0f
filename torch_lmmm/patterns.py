"""Settings that are given per parameter, as a dict from `fnmatch` patterns on their names."""

from collections.abc import Mapping, Sequence
from fnmatch import fnmatchcase
from typing import Any

_SHOWN = 40  # Names in a message.


def matches(key: str, patterns: Mapping[Any, Any], names: Sequence[str] | None) -> list[str | None]:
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
    found = {name: [p for p in patterns if fnmatchcase(name, p)] for name in names}
    if twice := [name for name in names if found[name][1:]]:
        first, second, *_ = found[twice[0]]
        both = [name for name in twice if {first, second} <= set(found[name])]
        raise ValueError(
            f"In {key}, {first!r} and {second!r} both match {_listed(both)}. Narrow one of them."
        )
    return [next(iter(found[name]), None) for name in names]


def check_all_match(key: str, patterns: Mapping[str, Any], names: Sequence[str]) -> None:
    for pattern in patterns:
        if not any(fnmatchcase(name, pattern) for name in names):
            raise ValueError(
                f"In {key}, {pattern!r} matches no parameter. Their names are {_listed(names)}."
            )


def _listed(names: Sequence[str]) -> str:
    more = f" and {len(names) - _SHOWN} more" if names[_SHOWN:] else ""
    return ", ".join(map(repr, names[:_SHOWN])) + more
