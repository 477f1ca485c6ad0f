"""The command line and the picture helpers that the examples share."""

import argparse
import math
from pathlib import Path

import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor


def make_parser(description: str | None, max_time: float | None = None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    if max_time:
        parser.add_argument("--max-time", type=positive_float, default=max_time, metavar="SECONDS")
    parser.add_argument("--out", type=Path, default=Path("out"), metavar="DIR")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--device", default="cpu")
    return parser


def parse(parser: argparse.ArgumentParser) -> argparse.Namespace:
    """Parse the command line, check the device and the output folder, and seed torch."""
    args = parser.parse_args()
    try:
        torch.zeros(1, device=args.device)
    except (RuntimeError, AssertionError, ImportError) as error:
        parser.error(f"--device {args.device} is not usable ({error}). Try --device cpu.")
    try:
        args.out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        parser.error(f"--out {args.out} cannot be a folder ({error.strerror}). Choose another.")
    torch.manual_seed(args.seed)
    return args


def positive_float(text: str) -> float:
    if not 0 < float(text) < math.inf:
        raise argparse.ArgumentTypeError(f"must be a positive number, got {text}")
    return float(text)


def positive_int(text: str) -> int:
    if int(text) < 1:
        raise argparse.ArgumentTypeError(f"must be at least 1, got {text}")
    return int(text)


def show_digits(axes: Axes, images: Tensor, title: str, columns: int = 16) -> None:
    """Tile flattened 28×28 images, each scaled to its own range. NaN shows in red."""
    images = images.detach().cpu().float()
    low = images.nan_to_num(math.inf).amin(1, keepdim=True)
    high = images.nan_to_num(-math.inf).amax(1, keepdim=True)
    images = (images - low) / (high - low).clamp(min=1e-12)
    images = torch.nn.functional.pad(images, (0, 0, 0, -len(images) % columns))
    axes.set_facecolor("tab:red")
    tiles = images.view(-1, columns, 28, 28).transpose(1, 2).reshape(-1, 28 * columns)
    axes.imshow(tiles.numpy(), "gray")
    axes.set(title=title, xticks=[], yticks=[])


def save(figure: Figure, path: Path) -> None:
    figure.savefig(path, dpi=120, bbox_inches="tight")
    print(f"wrote {path}")
