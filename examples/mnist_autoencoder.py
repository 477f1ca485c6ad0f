"""Train the autoencoder of the paper's Section 7.1.3 on MNIST, with or without constraints.

To share each batch among processes: torchrun --nproc-per-node 2 mnist_autoencoder.py
"""

import argparse
import copy
import functools
import math
import os
import pickle
import time
from collections.abc import Callable, Iterator
from fnmatch import fnmatch
from pathlib import Path

import torch
import torch.distributed as dist
from torch import Tensor, nn
from tqdm import tqdm

from cli import make_parser, parse, positive_float, positive_int
from mnist_data import add_data_flag, load_images, split
from mnist_pictures import draw
from torch_lmmm import LMMM, Box, L2Ball, NonNegative

# Each constraint's set, and the names of the weights that it holds.
CONSTRAINTS = {
    "none": (None, "*"),
    "nonneg": (NonNegative(), "[46].weight"),
    "box": (Box(-0.5, 0.5), "*.weight"),
    "maxnorm": (L2Ball(2.0, dim=1), "*.weight"),
}
# Adam's best peak rate and batch size for each, from `scripts/benchmark.py --tune`.
ADAM = {"none": (0.02, 100), "nonneg": (0.05, 100), "box": (0.01, 100), "maxnorm": (0.1, 250)}
# On the weights, in full-batch runs, which would otherwise learn the images by heart.
PENALTY = 0.36
CHECKPOINT = "mnist_checkpoint.pt"
STEPS, FULL_BATCH_SECONDS = 1000, 15  # The default budgets, with minibatches and without.
WARM_UP = 0.05  # The share of a run in which the learning rate climbs to its peak.

# Takes a batch's rows (None for all samples), and the share of the run's time that has passed.
Step = Callable[[Tensor | None, float], object]


def make_autoencoder() -> nn.Sequential:
    sizes = [784, 64, 16, 64, 784]
    pairs = [(nn.Linear(a, b), nn.Sigmoid()) for a, b in zip(sizes, sizes[1:], strict=False)]
    return nn.Sequential(*(module for pair in pairs for module in pair))


def make_lmmm(
    model: nn.Sequential,
    constraint: str,
    ranks: dist.ProcessGroup | None = None,
    penalty: float = 0,
    as_published: bool = False,
) -> LMMM:
    projection, pattern = CONSTRAINTS[constraint]
    return (LMMM.paper if as_published else LMMM)(
        model.named_parameters(),
        projection={pattern: projection},
        l2_penalty={"*.weight": penalty},
        process_group=ranks,
    )


def constrained_weights(model: nn.Module, constraint: str) -> dict[str, Tensor]:
    projection, pattern = CONSTRAINTS[constraint]
    return {n: p for n, p in model.named_parameters() if projection and fnmatch(n, pattern)}


@torch.no_grad()
def verdict(model: nn.Module, constraint: str) -> str:
    project, weights = CONSTRAINTS[constraint][0], constrained_weights(model, constraint)
    distance = max(float((project(w) - w).abs().max()) for w in weights.values())
    holds = "holds" if distance <= 1e-6 else "DOES NOT HOLD"
    return (
        f"{project} {holds} for {', '.join(weights)}: no entry is off by more than {distance:.2g}."
    )


def with_two_groups(model: nn.Module, constraint: str) -> LMMM:
    """The optimizer that checkpoints of format 1 are for."""
    held = constrained_weights(model, constraint)
    free = [p for name, p in model.named_parameters() if name not in held]
    groups = [
        {"params": [*held.values()], "projection": CONSTRAINTS[constraint][0]},
        {"params": free},
    ]
    return LMMM(groups, process_group=dist.group.WORLD)


def scheduled(peak_rate: float, progress: float) -> float:
    """A linear warm-up, then a linear decay that reaches zero as the time runs out."""
    return peak_rate * min(progress / WARM_UP, (1 - progress) / (1 - WARM_UP))


def adam_step(model: nn.Sequential, constraint: str, images: Tensor, penalty: float = 0) -> Step:
    """A step of Adam on a batch, with the same penalty, and the same projection after it."""
    projection, weights = (
        CONSTRAINTS[constraint][0],
        constrained_weights(model, constraint).values(),
    )
    optimizer = torch.optim.Adam(model.parameters(), fused=True)

    def step(rows: Tensor | None, progress: float) -> None:
        x = images if rows is None else images[rows]
        optimizer.param_groups[0]["lr"] = scheduled(ADAM[constraint][0], progress)
        optimizer.zero_grad()
        (0.5 * (model(x) - x).square().sum()).backward()
        for layer in model[::2] if penalty else ():
            layer.weight.grad.add_(layer.weight.detach(), alpha=penalty * len(x) / len(images))
        optimizer.step()
        for weight in weights:
            weight.data.copy_(projection(weight))

    return step


@torch.no_grad()
def loss_per_1000(model: nn.Module, images: Tensor) -> float:
    return 500 * float((model(images) - images).square().sum(1).mean())


def on_slowest_rank(seconds: float, like: Tensor) -> float:
    """Ranks must agree on the time, or one would leave the loop while the others wait for it."""
    if not dist.is_initialized():
        return seconds
    shared = like.new_tensor(seconds)
    dist.all_reduce(shared, dist.ReduceOp.MAX)
    return float(shared)


def save_checkpoint(state: dict, path: Path) -> None:
    """Write beside the last checkpoint and then rename, so that a kill cannot damage it."""
    partial = path.with_suffix(".partial")
    with partial.open("wb") as file:
        torch.save(state, file)
        file.flush()
        os.fsync(file.fileno())
    partial.replace(path)


def read_checkpoint(path: Path) -> dict:
    try:
        state = torch.load(path, map_location="cpu")
        return state | {"settings": state["settings"]}
    except (OSError, RuntimeError, EOFError, KeyError, pickle.UnpicklingError) as error:
        raise SystemExit(f"Cannot resume from {path} ({error}). Start without --resume.") from None


def load_checkpoint(
    path: Path, model: nn.Module, optimizer: LMMM, settings: dict
) -> tuple[LMMM, int]:
    """The optimizer, with the penalty that it had, and the number of steps taken so far."""
    state = read_checkpoint(path)
    saved_settings = state["settings"]
    if saved_settings != settings:
        raise SystemExit(f"{path} is from a run with {saved_settings}, not {settings}. Pass those.")
    model.load_state_dict(state["model"])
    if len(state["optimizer"]["param_groups"]) == 2:
        optimizer = with_two_groups(model, settings["constraint"])
    optimizer.load_state_dict(state["optimizer"])
    torch.set_rng_state(state["random"])
    return optimizer, state["steps"]


def run_batches(
    step: Step,
    samples: int,
    batch_size: int,
    seconds: float,
    clock: Callable[[], float],
    agree: Callable[[float], float] = float,
    epochs: float = math.inf,
) -> Iterator[float]:
    """Step until the seconds or the epochs are used up.

    Yields the seconds spent, up to 100 times, and stops the clock meanwhile.
    """
    spent, progress, pauses, seen = 0.0, 0.0, 0, 0
    while progress < 1:
        for rows in torch.randperm(samples).split(batch_size) if batch_size < samples else [None]:
            started = clock()
            step(rows, progress)
            spent += agree(clock() - started)
            seen += samples if rows is None else len(rows)
            progress = max(spent / seconds, seen / (epochs * samples))
            if progress >= min(1, pauses / 99):
                pauses += 1
                yield spent
            if progress >= 1:
                break


def train(
    name: str,
    model: nn.Module,
    step: Step,
    data: tuple[Tensor, Tensor],
    batch_size: int,
    seconds: float,
    epochs: float = math.inf,
) -> list[tuple[float, float, float]]:
    """Return (seconds, training loss, held-out loss) along the run. Measuring is not timed."""
    images, held_out = data
    curve, agree = [], functools.partial(on_slowest_rank, like=images)
    layout, is_quiet = "{l_bar}{bar}| {elapsed}{postfix}", dist.is_initialized() and dist.get_rank()
    with tqdm(total=1, desc=name, bar_format=layout, disable=bool(is_quiet)) as bar:

        def shown(rows: Tensor | None, progress: float) -> None:
            step(rows, progress)
            bar.update(progress - bar.n)

        clock = time.perf_counter
        for spent in run_batches(shown, len(images), batch_size, seconds, clock, agree, epochs):
            losses = loss_per_1000(model, images[:5000]), loss_per_1000(model, held_out)
            curve.append((spent, *losses))
            bar.set_postfix_str(f"loss={losses[0]:.0f}", refresh=False)
        bar.update(1 - bar.n)
    return curve


def parse_flags() -> argparse.Namespace:
    parser = make_parser(__doc__)
    add_data_flag(parser)
    parser.add_argument("--constraint", choices=CONSTRAINTS, default="none")
    parser.add_argument("--compare", action="store_true", help="give Adam the same time")
    parser.add_argument("--epochs", type=positive_int, help=f"default: {STEPS} minibatches' worth")
    parser.add_argument("--max-time", type=positive_float, metavar="SECONDS")
    parser.add_argument("--samples", type=positive_int, help="default: all but 1000")
    parser.add_argument("--batch-size", type=positive_int, help="default: 250, or all of --samples")
    parser.add_argument(
        "--plain", action="store_true", help="one batch, no penalty, as in the paper"
    )
    parser.add_argument("--paper", action="store_true", help="--plain, with the paper's method")
    parser.add_argument("--resume", action="store_true", help="go on from the checkpoint in --out")
    args = parse(parser)
    if args.paper and args.batch_size:
        parser.error("The paper's method knows no minibatches. Leave out --batch-size or --paper.")
    args.plain |= args.paper
    return args


def choose_sizes(args: argparse.Namespace, images: int) -> None:
    """Fill in what the flags leave open. A batch size of None stands for one full batch."""
    if args.samples is None and args.resume:
        saved = read_checkpoint(args.out / CHECKPOINT)["settings"]
        args.samples, args.batch_size = saved["samples"], args.batch_size or saved["batch_size"]
    elif args.samples is None and args.plain:
        args.samples = 1000
    elif args.samples is None:
        args.samples, args.batch_size = max(images - 1000, images // 2), args.batch_size or 250
    if args.batch_size and not (args.epochs or args.max_time):
        args.epochs = math.ceil(STEPS / math.ceil(args.samples / args.batch_size))
    args.max_time = args.max_time or (math.inf if args.epochs else FULL_BATCH_SECONDS)
    args.epochs = args.epochs or math.inf


def main() -> None:
    args = parse_flags()
    if dist.is_torchelastic_launched():
        dist.init_process_group("gloo" if args.device == "cpu" else None)
        if args.device == "cuda":
            torch.cuda.set_device(int(os.environ["LOCAL_RANK"]))
    rank, ranks = (dist.get_rank(), dist.get_world_size()) if dist.is_initialized() else (0, 1)
    for turn in range(ranks):  # One at a time, as the first may have to download.
        if turn == rank:
            images = load_images(args.data)
        on_slowest_rank(0.0, torch.zeros(1, device=args.device))
    choose_sizes(args, len(images))
    data = tuple(part.to(args.device) for part in split(images, args.samples))
    model = make_autoencoder().to(args.device)
    # A few images could not outweigh the whole penalty, and the weights would all go to 0.
    penalty = 0 if args.plain or args.batch_size else PENALTY * min(1, args.samples / 1000)
    optimizer = make_lmmm(model, args.constraint, dist.group.WORLD, penalty, args.paper)

    path, steps = args.out / CHECKPOINT, 0
    settings = {
        name: getattr(args, name) for name in ("constraint", "samples", "batch_size", "seed")
    }
    if args.resume:
        optimizer, steps = load_checkpoint(path, model, optimizer, settings)
        penalty = optimizer.param_groups[0].get("l2_penalty", {}).get("*.weight", 0)
        print(f"resumed after {steps} steps, with a penalty of {penalty:g}")
    rival = copy.deepcopy(model)

    def checkpoint() -> None:
        if rank == 0:
            state = {"model": model.state_dict(), "optimizer": optimizer.state_dict()}
            extra = {"random": torch.get_rng_state(), "settings": settings, "steps": steps}
            save_checkpoint(state | extra, path)

    def step(rows: Tensor | None, _: float) -> None:
        nonlocal steps
        x = (data[0] if rows is None else data[0][rows]).tensor_split(ranks)[rank]
        optimizer.step(lambda: model(x) - x)
        steps += 1
        if steps % (500 if args.batch_size else 50) == 0:
            checkpoint()

    batch_size = args.batch_size or args.samples
    models = {"LMMM": model, "Adam": rival} if args.compare else {"LMMM": model}
    curves = {"LMMM": train("LMMM", model, step, data, batch_size, args.max_time, args.epochs)}
    checkpoint()
    if dist.is_initialized():
        dist.destroy_process_group()
    if rank:
        return
    if args.compare:
        adam = adam_step(rival, args.constraint, data[0], penalty)
        seconds = min(curves["LMMM"][-1][0], args.max_time)
        curves["Adam"] = train("Adam", rival, adam, data, ADAM[args.constraint][1], seconds)
        print(f"Adam had equal time: {curves['Adam'][-1][0]:.1f} s beside LMMM's {seconds:.1f} s.")
    for name, curve in curves.items():
        print(f"{name}: loss per 1000 images {curve[-1][1]:.0f}, held out {curve[-1][2]:.0f}")
    print(f"LMMM's last step was by {optimizer.last_step.solver!r}.")
    if args.constraint != "none":
        print(verdict(model, args.constraint))
    if not args.batch_size:
        print("For a lower held-out loss, train in minibatches: leave out --samples and --plain.")
    elif steps < STEPS / 5:
        print(f"Only {steps} steps were taken: expect blurred digits. Allow more time or --epochs.")
    draw(models, data, curves, args.out)


if __name__ == "__main__":
    main()
