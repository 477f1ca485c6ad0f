"""Settings that are given per parameter, as a dict from `fnmatch` patterns on their names."""

import functools
import re
from collections.abc import Mapping, Sequence
from fnmatch import fnmatchcase
from typing import Any

_SHOWN = 40  # Names in a message.
# What `torch.compile` and `DistributedDataParallel` add to a name.
_WRAPPERS = re.compile(r"(?<![^.])(_orig_mod|module)\.")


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
    found = _matching(tuple(patterns), tuple(names))
    if twice := [name for name in names if found[name][1:]]:
        first, second, *_ = found[twice[0]]
        both = [name for name in twice if {first, second} <= set(found[name])]
        raise ValueError(
            f"In {key}, {first!r} and {second!r} both match {_listed(both)}. Narrow one of them."
        )
    return [next(iter(found[name]), None) for name in names]


def check_all_match(key: str, patterns: Mapping[str, Any], names: Sequence[str]) -> None:
    found = _matching(tuple(patterns), tuple(names)).values()
    for pattern in patterns:
        if not any(pattern in matched for matched in found):
            raise ValueError(
                f"In {key}, {pattern!r} matches no parameter. Their names are {_listed(names)}."
            )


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
