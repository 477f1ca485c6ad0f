"""Non-negative matrix factorisation with missing values: X ≈ W H with W, H ≥ 0.

By default it hides half the pixels of 500 MNIST digits and fills them in.
"""

import argparse
from pathlib import Path

import pandas as pd
import torch
from matplotlib.figure import Figure
from torch import Tensor

from cli import make_parser, parse, positive_float, positive_int, save, show_digits
from matrix_file import read_matrix
from mnist_data import bundled_images
from torch_lmmm import LMMM, NonNegative


def factorise(matrix: Tensor, rank: int, ridge: float, max_time: float) -> tuple[Tensor, Tensor]:
    """NaN marks a missing entry. A ridge keeps the factors from fitting the gaps wildly."""
    known = ~matrix.isnan()
    mask, target = known.to(matrix.dtype), matrix.nan_to_num()  # 0 × NaN would still be NaN.
    typical = matrix[known].abs().mean()
    size = (typical / rank).sqrt()
    left = (size * torch.rand(len(matrix), rank).to(matrix)).requires_grad_()
    right = (size * torch.rand(rank, matrix.shape[1]).to(matrix)).requires_grad_()
    optimizer = LMMM([left, right], projection=NonNegative(), l2_penalty=ridge * float(typical))
    result = optimizer.minimize(
        lambda: mask * (left @ right - target), max_time=max_time, progress=True
    )
    error = (left @ right - matrix)[known].detach().square().mean().sqrt()
    print(f"{result.status} after {result.steps} steps; RMS error on known entries {error:.4g}")
    return left.detach(), right.detach()


def paper_matrix(size: int = 50) -> Tensor:
    """Section 7.1.2 of the paper."""
    spectrum = 1e5 ** -(torch.arange(size, dtype=torch.float64) / size)
    matrix = (torch.rand(size, size) * spectrum) @ torch.rand(size, size).double().T
    return matrix / matrix.max()


def load(args: argparse.Namespace) -> tuple[pd.DataFrame, Tensor | None]:
    """The matrix with its gaps, and the whole matrix where that is known."""
    if args.file:
        try:
            labels = args.label_columns or args.labels
            frame = read_matrix(
                args.file, args.header, labels, args.decimal, args.encoding, args.skip
            )
        except (OSError, ValueError) as error:
            raise SystemExit(f"Cannot read {args.file}: {error}.") from None
        if (frame < 0).any(axis=None):
            lowest = frame.min(axis=None)
            raise SystemExit(f"{args.file} holds {lowest:g}, but W H is never negative. Shift it.")
        return frame, None
    truth = paper_matrix() if args.paper else bundled_images()[torch.randperm(5000)[:500]]
    hidden = torch.rand(truth.shape) >= args.observed
    if hidden.all():
        raise SystemExit(f"--observed {args.observed} hides every entry. Raise it.")
    return pd.DataFrame(truth.masked_fill(hidden, torch.nan).numpy()), truth


def draw(matrix: Tensor, left: Tensor, right: Tensor, digits: Tensor | None) -> Figure:
    figure = Figure(figsize=(11, 6 if digits is not None else 4), layout="constrained")
    if digits is not None:
        panels = figure.subplots(4, height_ratios=[1, 1, 1, -(-len(right) // 16)])
        show_digits(panels[0], digits[:16], "original")
        show_digits(panels[1], matrix[:16], "given (red is missing)")
        show_digits(
            panels[2],
            torch.where(matrix.isnan(), left @ right, matrix)[:16].clamp(max=1),
            "filled in",
        )
        show_digits(panels[3], right, "parts: the rows of H")
        return figure
    shown = {"given (blank is missing)": matrix, "W H": left @ right, "W": left, "H": right}
    for axes, (title, values) in zip(figure.subplots(1, 4), shown.items(), strict=True):
        figure.colorbar(
            axes.imshow(values.cpu().numpy(), aspect="auto", interpolation="none"),
            location="bottom",
        )
        axes.set_title(title)
    return figure


def main() -> None:
    parser = make_parser(__doc__, max_time=15)
    source = parser.add_mutually_exclusive_group()
    source.add_argument("file", nargs="?", type=Path, help="CSV or .npy; empty or NaN is missing")
    source.add_argument("--paper", action="store_true", help="an instance of Section 7.1.2")
    parser.add_argument("--rank", type=positive_int, help="default: 32 for digits, else up to 10")
    parser.add_argument("--observed", type=positive_float, default=0.5, help="share not hidden")
    parser.add_argument("--ridge", type=float, help="default: 10 for digits, else 0")
    for flag, meaning in (("--header", "row"), ("--labels", "column")):
        text = f"whether the file's first {meaning} holds names (default: detect)"
        parser.add_argument(flag, action=argparse.BooleanOptionalAction, help=text)
    parser.add_argument("--decimal", choices=[".", ","], help="default: detect")
    parser.add_argument("--encoding", help="such as cp1250 or shift_jis (default: detect)")
    for flag, text in (
        ("--label-columns", "all the columns that hold labels, from 1 (default: detect)"),
        ("--skip", "lines of the file to leave out, from 1"),
    ):
        parser.add_argument(flag, type=positive_int, nargs="+", default=(), metavar="N", help=text)
    args = parse(parser)
    if args.ridge is not None and not 0 <= args.ridge < torch.inf:
        parser.error(f"--ridge must be 0 or more, got {args.ridge}")
    if args.observed > 1:
        parser.error(f"--observed is a share from 0 to 1, got {args.observed}")

    frame, truth = load(args)
    matrix = torch.tensor(frame.to_numpy(), device=args.device)
    gaps = matrix.isnan()
    print(f"{len(matrix)} × {matrix.shape[1]} matrix, {int(gaps.sum())} entries missing")
    if args.file:  # So that an id column read as data does not go unnoticed.
        print(f"it begins:\n{frame.iloc[:3, :6]}")
    if unseen := int(gaps.all(0).sum() + gaps.all(1).sum()):
        print(f"{unseen} rows or columns are wholly missing; their factors mean nothing")
    digits = None if args.file or args.paper else truth
    rank = args.rank or (min(10, max(1, min(matrix.shape) // 2)) if digits is None else 32)
    ridge = (0 if digits is None else 10) if args.ridge is None else args.ridge
    left, right = factorise(matrix, rank, ridge, args.max_time)

    if truth is not None and gaps.any():
        error = (left @ right - truth.to(args.device))[gaps].square().mean().sqrt()
        print(f"RMS error on hidden entries {error:.4g}")
    parts = [f"part {number}" for number in range(1, rank + 1)]
    pd.DataFrame(left.cpu().numpy(), frame.index, parts).to_csv(args.out / "nmf_W.csv")
    pd.DataFrame(right.cpu().numpy(), parts, frame.columns).to_csv(args.out / "nmf_H.csv")
    print(f"wrote {args.out / 'nmf_W.csv'} and {args.out / 'nmf_H.csv'}")
    save(draw(matrix, left, right, digits), args.out / "nmf.png")


if __name__ == "__main__":
    main()
