"""The stages of `check_device.py`. Each maps the names of its checks to functions.

A check returns what it measured, and raises `Fails` if that is wrong.
"""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

Checks = dict[str, Callable[[], str]]


class Setting(NamedTuple):
    device: str
    is_small: bool
    data: Path  # MNIST's folder.
    out: Path


class Fails(Exception):
    pass


class Skipped(Exception):
    pass


def require(holds: object, measured: str) -> str:
    if not holds:
        raise Fails(measured)
    return measured
