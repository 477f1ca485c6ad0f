"""Fit a decay to each pixel of a simulated image stack, and map the parameters and their errors."""

import time

import torch
from matplotlib.figure import Figure
from torch import Tensor

from cli import make_parser, parse, positive_int, save
from torch_lmmm import Box, least_squares, losses

# For each parameter: the start, and the bounds.
PARAMETERS = {
    "photons": (100.0, 0.0, torch.inf),
    "lifetime": (2.0, 0.1, 20.0),
    "background": (5.0, 0.01, torch.inf),
}


def decay(p: Tensor, t: Tensor) -> Tensor:
    photons, lifetime, background = p
    return photons * (-t / lifetime).exp() + background


def scene(size: int) -> Tensor:
    """The true parameters, as pixels × 3: a bright blob with two spots of other lifetimes."""
    y, x = torch.cartesian_prod(*[torch.linspace(-1, 1, size)] * 2).T
    slow, fast = (x + 0.35).hypot(y + 0.2) < 0.3, (x - 0.4).hypot(y - 0.3) < 0.22
    photons = 60 + 900 * (-2.5 * (x * x + y * y)).exp()
    return torch.stack([photons, 1.6 + 1.2 * slow - 0.7 * fast, 14 + 6 * x], 1)


def main() -> None:
    parser = make_parser(__doc__)
    parser.add_argument("--size", type=positive_int, default=256, help="pixels along each side")
    args = parse(parser)
    truth, t = scene(args.size).to(args.device), torch.linspace(0, 12, 32, device=args.device)
    stack = torch.poisson(decay(truth.T, t[:, None]))  # Frames × pixels.
    stack[:, ::997] = torch.nan  # Dead pixels fail alone.
    start, lower, upper = torch.tensor(list(PARAMETERS.values()), device=args.device).T

    started = time.perf_counter()
    fits = least_squares(
        lambda p, counts: losses.poisson(decay(p, t), counts),
        start,
        (stack,),
        projection=Box(lower, upper),
        in_dims=(None, 1),
        progress=True,
    )
    seconds, good = time.perf_counter() - started, fits.success
    print(f"{int(good.sum())} of {len(good)} fits converged, in {seconds:.1f} s")
    # Deviance residuals have a variance of 1.
    errors = fits.covariance(absolute_sigma=True).diagonal(0, 1, 2).sqrt()
    covered = ((fits.x - truth).abs() <= errors)[good].float().mean(0)
    for name, share in zip(PARAMETERS, covered, strict=True):
        print(f"{name:>10}: the truth is within one standard error in {share:.1%} of them")

    def image(values: Tensor) -> Tensor:
        return values.where(good, torch.nan).view(args.size, args.size).cpu()

    figure, row = Figure(figsize=(12, 9), layout="constrained"), int(0.4 * args.size)
    columns = figure.subplots(3, 3).T
    for index, (name, (top, middle, bottom)) in enumerate(zip(PARAMETERS, columns, strict=True)):
        value, error, true = (image(values[:, index]) for values in (fits.x, errors, truth))
        for axes, shown, title in (top, value, name), (middle, error, "its standard error"):
            figure.colorbar(axes.imshow(shown.numpy()), ax=axes)
            axes.set(title=title, xticks=[], yticks=[])
        top.axhline(row, color="white", linewidth=0.8)
        some = torch.arange(0, args.size, max(1, args.size // 48))
        bottom.errorbar(
            *(v.numpy() for v in (some, value[row, some], error[row, some])), fmt=".", label="fit"
        )
        bottom.plot(true[row].numpy(), "k", linewidth=0.8, label="truth")
        bottom.set(title="along the white line", xlabel="pixel")
        bottom.legend()
    save(figure, args.out / "parameter_maps.png")


if __name__ == "__main__":
    main()
