"""Finds where a closure normalises its activations, however that is written."""

from typing import Any

from torch import Tensor

from ..tuning import TUNED

_LAYERS = {"batch_norm", "instance_norm", "layer_norm", "group_norm", "rms_norm", "normalize"}
FUNCTIONS = _LAYERS | {"mul", "div", "truediv"}


class Normalisations:
    """torch's own layers, and any scaling of rows that is found to even out their lengths."""

    def __init__(self) -> None:
        # How many layer calls came before; and for a scaling, its rows, its factor and its result.
        self._seen: list[tuple[int, list[Tensor]]] = []

    def see(self, name: str, args: tuple[Any, ...], output: Any, layer_calls: int) -> None:
        if name in _LAYERS:
            self._seen.append((layer_calls, []))
        elif len(args) == 2 and all(getattr(a, "requires_grad", False) for a in args):
            factor, rows = sorted(args, key=Tensor.numel)
            is_by_row = factor.ndim == rows.ndim and 1 < factor.numel() < rows.numel()
            if is_by_row and rows.shape == output.shape:
                self._seen.append((layer_calls, [t.detach() for t in (rows, factor, output)]))

    def precede_last_layer(self, layer_calls: int) -> bool:
        """Whether there is one, and the last of so many layer calls follows them all."""
        found = (calls for calls, scaling in self._seen[::-1] if not scaling or _evens(*scaling))
        return next(found, layer_calls) < layer_calls


def _evens(rows: Tensor, factor: Tensor, result: Tensor) -> bool:
    dims = [dim for dim, size in enumerate(factor.shape) if size == 1]

    def spread(tensor: Tensor) -> Tensor:
        logs = tensor.abs().square().sum(dims).log()
        logs = logs.where(logs.isfinite(), float("nan"))  # Padding has rows of zeros.
        return (logs - logs.nanmean()).abs().nanmean()

    return bool(spread(result) < TUNED.normalised_spread * spread(rows))
