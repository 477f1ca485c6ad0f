"""Non-negative matrix factorisation with missing values: X ≈ W H with W, H ≥ 0.

By default it hides half the pixels of 500 MNIST digits and fills them in.
"""

import argparse
import re
from pathlib import Path

import pandas as pd
import torch
from matplotlib.figure import Figure
from torch import Tensor

from cli import make_parser, parse, positive_float, positive_int, save, show_digits
from matrix_file import read_matrix
from mnist_data import bundled_images
from torch_lmmm import LMMM, NonNegative

# Ridges, and whether one part is a constant. A ridge then pulls toward it, and not toward 0.
SETTINGS = [(0, False), (0.1, False), (1, False), (0.3, True), (1, True), (3, True)]
Setting = tuple[float, bool]
HELD_OUT = 0.1  # Of the known entries.


def factorise(
    matrix: Tensor,
    rank: int,
    l1: float,
    ridge: float,
    has_floor: bool,
    max_time: float,
    is_final: bool = True,
) -> tuple[Tensor, Tensor]:
    """NaN marks a missing entry. A ridge keeps the factors from fitting the gaps wildly."""
    if has_floor:
        floor = matrix.nan_to_num(torch.inf).amin(0, keepdim=True).nan_to_num(posinf=0)
        left, right = factorise(matrix - floor, rank - 1, l1, ridge, False, max_time, is_final)
        return torch.cat([left, torch.ones_like(left[:, :1])], 1), torch.cat([right, floor])
    known = ~matrix.isnan()
    mask, target = known.to(matrix.dtype), matrix.nan_to_num()  # 0 × NaN would still be NaN.
    typical = matrix[known].abs().mean()
    size = (typical / rank).sqrt()
    left = (size * torch.rand(len(matrix), rank).to(matrix)).requires_grad_()
    right = (size * torch.rand(rank, matrix.shape[1]).to(matrix)).requires_grad_()
    # These powers make both penalties independent of the matrix's unit.
    penalties = {"l1_penalty": l1 * float(typical) ** 1.5, "l2_penalty": ridge * float(typical)}
    optimizer = LMMM([left, right], projection=NonNegative(), **penalties)
    result = optimizer.minimize(
        lambda: mask * (left @ right - target), max_time=max_time, progress=is_final
    )
    if is_final:
        error = rms((left @ right - matrix)[known])
        print(f"{result.status} after {result.steps} steps; RMS error on known entries {error:.4g}")
        shares = [(factor == 0).float().mean() for factor in (left, right)]
        print(f"{shares[0]:.0%} of W and {shares[1]:.0%} of H are 0")
    return left.detach(), right.detach()


def rms(errors: Tensor) -> float:
    return errors.detach().square().mean().sqrt().item()


def column_scales(matrix: Tensor) -> Tensor:
    """Standard deviations. A column that is nearly constant must not outweigh all others."""
    deviations = (matrix - matrix.nanmean(0)).square().nanmean(0).sqrt()
    scales = deviations.maximum(0.05 * matrix.nanmean(0))
    return scales.where(scales > 0, 1)


def validate(
    matrix: Tensor, rank: int, l1: float, settings: list[Setting], seconds: float
) -> Setting:
    """The setting that best predicts some known entries, which are hidden for that."""
    hidden = ~matrix.isnan() & (torch.rand(matrix.shape) < HELD_OUT).to(matrix.device)
    rest = ~matrix.isnan() & ~hidden
    hidden &= rest.any(0) & rest.any(1, keepdim=True)
    if not hidden.any():
        print("too few entries to hold any out")
        return settings[0]
    given = matrix.masked_fill(hidden, torch.nan)
    fits = (factorise(given, rank, l1, *one, seconds / len(settings), False) for one in settings)
    errors = [rms((left @ right - matrix)[hidden]) for left, right in fits]
    error, (ridge, has_floor) = min(zip(errors, settings, strict=True))
    baseline = rms((given.nanmean(0) - matrix)[hidden])
    print(
        f"RMS error on {int(hidden.sum())} held-out entries {error:.4g}, and {baseline:.4g} for "
        f"the column means; ridge {ridge:g}{', with a constant last part' * has_floor}"
    )
    if error >= baseline:
        print("that is no better than the means, so distrust the filled table, or change --rank")
    return ridge, has_floor


def write(values: Tensor, rows: pd.Index, columns: pd.Index, path: Path) -> None:
    def as_text(label: object) -> object:
        """A spreadsheet would run a label such as =1+1."""
        is_formula = isinstance(label, str) and re.match(r"\s*([=@]|[+-](?![\d.,]*$))", label)
        return f"'{label}" if is_formula else label

    frame = pd.DataFrame(values.cpu().numpy(), rows, columns)
    frame.rename(index=as_text, columns=as_text).to_csv(path)
    print(f"wrote {path}")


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


def draw_digits(matrix: Tensor, filled: Tensor, right: Tensor, digits: Tensor) -> Figure:
    figure = Figure(figsize=(11, 6), layout="constrained")
    panels = figure.subplots(4, height_ratios=[1, 1, 1, -(-len(right) // 16)])
    show_digits(panels[0], digits[:16], "original")
    show_digits(panels[1], matrix[:16], "given (red is missing)")
    show_digits(panels[2], filled[:16].clamp(max=1), "filled in")
    show_digits(panels[3], right, "parts: the rows of H")
    return figure


def draw_table(frame: pd.DataFrame, filled: Tensor, left: Tensor, right: Tensor) -> Figure:
    """Each column has its own range of colours, as the columns may have any units."""
    figure, parts = Figure(figsize=(14, 7), layout="constrained"), range(1, len(right) + 1)
    low, high = filled.aminmax(dim=0)
    given, shares = torch.tensor(frame.to_numpy()).to(filled), left.mean(0)[:, None] * right
    shown = {
        "given (blank is missing)": ((given - low) / (high - low), frame.index, frame.columns),
        "filled in": ((filled - low) / (high - low), frame.index, frame.columns),
        "W: the parts in each row": (left / left.amax(0), frame.index, parts),
        "H: each part's share of a column": (shares / shares.sum(0), parts, frame.columns),
    }
    for axes, (title, (values, *names)) in zip(figure.subplots(1, 4), shown.items(), strict=True):
        image = axes.imshow(
            values.cpu().numpy(), aspect="auto", interpolation="none", vmin=0, vmax=1
        )
        axes.set_title(title)
        for axis, labels, angle in zip((axes.yaxis, axes.xaxis), names, (0, 90), strict=True):
            places = range(0, len(labels), -(-len(labels) // 20))
            texts = [str(labels[place])[:20] for place in places]
            axis.set_ticks(places, texts, rotation=angle, fontsize=8, parse_math=False)
    figure.colorbar(image, label="from a column's least to its most")
    return figure


def main() -> None:
    parser = make_parser(__doc__, max_time=15)
    source = parser.add_mutually_exclusive_group()
    source.add_argument("file", nargs="?", type=Path, help="CSV or .npy; empty or NaN is missing")
    source.add_argument("--paper", action="store_true", help="an instance of Section 7.1.2")
    parser.add_argument("--rank", type=positive_int, help="default: 32 for digits, else up to 10")
    parser.add_argument("--observed", type=positive_float, default=0.5, help="share not hidden")
    parser.add_argument("--ridge", type=float, help="default: 10 for digits; for a file, the best")
    parser.add_argument("--l1", type=positive_float, default=0, help="makes the factors sparser")
    text = "whether to fit a file's columns in units of their standard deviations"
    parser.add_argument("--scale", action=argparse.BooleanOptionalAction, default=True, help=text)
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
    scales, seconds, setting = torch.ones_like(matrix[0]), args.max_time, (ridge, False)
    if args.file:
        if args.scale:
            scales = column_scales(matrix)
            print("errors are in standard deviations of each column")
        settings, seconds = [setting], seconds / 2
        if args.ridge is None and gaps.any():
            settings = [(ridge, has_floor) for ridge, has_floor in SETTINGS if rank > has_floor]
        setting = validate(matrix / scales, rank, args.l1, settings, seconds)
    left, right = factorise(matrix / scales, rank, args.l1, *setting, seconds)
    right = right * scales
    filled = torch.where(gaps, left @ right, matrix)

    if truth is not None and gaps.any():
        print(f"RMS error on hidden entries {rms((filled - truth.to(args.device))[gaps]):.4g}")
    parts = pd.Index([f"part {number}" for number in range(1, rank + 1)])
    write(left, frame.index, parts, args.out / "nmf_W.csv")
    write(right, parts, frame.columns, args.out / "nmf_H.csv")
    if gaps.any():
        is_unseen = gaps.all(0) | gaps.all(1, keepdim=True)
        write(
            filled.masked_fill(is_unseen, torch.nan),
            frame.index,
            frame.columns,
            args.out / "nmf_filled.csv",
        )
    if digits is None:
        save(draw_table(frame, filled, left, right), args.out / "nmf.png")
    else:
        save(draw_digits(matrix, filled, right, digits), args.out / "nmf.png")


if __name__ == "__main__":
    main()
