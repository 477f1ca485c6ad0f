"""Recover a sparse vector from fewer quadratic measurements than it has entries (Section 7.1.1)."""

import torch
from matplotlib.figure import Figure
from torch import Tensor

from cli import make_parser, parse, positive_float, save
from torch_lmmm import LMMM, L1Ball

SIZE, MEASUREMENTS, RANK = 200, 50, 10


def main() -> None:
    parser = make_parser(__doc__, max_time=10)
    parser.add_argument("--nonzeros", type=int, default=10, choices=range(1, SIZE), metavar="N")
    parser.add_argument("--largest", type=positive_float, default=1.0, help="the paper's x_max")
    args = parse(parser)

    like = {"dtype": torch.float64, "device": args.device}
    truth = torch.zeros(SIZE, **like)
    values = args.largest * (2 * torch.rand(args.nonzeros, **like) - 1)
    truth[torch.randperm(SIZE)[: args.nonzeros]] = values
    quadratic = torch.randn(MEASUREMENTS, RANK, SIZE, **like)
    linear = torch.randn(MEASUREMENTS, SIZE, **like)

    def measure(x: Tensor) -> Tensor:
        return (quadratic @ x).square().sum(1) / (2 * RANK) + linear @ x

    observed = measure(truth)
    x = torch.zeros_like(truth, requires_grad=True)
    optimizer = LMMM([x], projection=L1Ball(truth.abs().sum()))
    result = optimizer.minimize(
        lambda: measure(x) - observed, max_time=args.max_time, progress=True
    )
    error = (x.detach() - truth).abs().max()
    print(f"{result.status} after {result.steps} steps; largest error {error:.2g}")

    figure = Figure(figsize=(11, 4), layout="constrained")
    entries, losses = figure.subplots(1, 2, width_ratios=[2, 1])
    entries.stem(truth.cpu(), markerfmt="o", basefmt="none", label="true")
    entries.plot(x.detach().cpu(), "x", color="tab:orange", markersize=4, label="recovered")
    entries.set(xlabel="entry", title=f"{SIZE} unknowns from {MEASUREMENTS} measurements")
    entries.legend()
    losses.plot(range(1, result.steps + 1), [record.loss for record in result.history], ".-")
    losses.set(xlabel="step", ylabel="½‖F‖²", yscale="log")
    save(figure, args.out / "compressed_sensing.png")


if __name__ == "__main__":
    main()
