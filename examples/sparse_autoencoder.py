"""Train a sparse autoencoder on a language model's activations, with atoms of length 1.

The loop is an ordinary one. Adam's differs in the optimizer, and in normalising the atoms.
"""

import copy
import time
from collections.abc import Callable

import torch
from matplotlib.figure import Figure
from torch import Tensor, nn
from tqdm import tqdm

from activations import DISTILGPT2, manual_tokens, residual_stream
from cli import make_parser, parse, positive_float, positive_int, save
from torch_lmmm import LMMM, Sphere

BATCH, HELD_OUT = 256, 2048  # In tokens.
UNIT_ATOMS = Sphere(dim=0)


class SparseAutoencoder(nn.Module):
    """Only the largest entries of the code are kept, as in Gao et al. (2024)."""

    def __init__(self, width: int, latents: int, active: int) -> None:
        super().__init__()
        self.encoder, self.decoder = nn.Linear(width, latents), nn.Linear(latents, width)
        self.active, self.decoder.weight.data = active, UNIT_ATOMS(self.decoder.weight)
        self.encoder.weight.data.copy_(self.decoder.weight.T / 2)

    def encode(self, x: Tensor) -> Tensor:
        scores = self.encoder(x - self.decoder.bias).relu()
        largest = scores.topk(self.active, sorted=False)
        return torch.zeros_like(scores).scatter(1, largest.indices, largest.values)

    def forward(self, x: Tensor) -> Tensor:
        return self.decoder(self.encode(x))


def train(
    model: nn.Module,
    optimizer: torch.optim.Optimizer,
    data: tuple[Tensor, Tensor],
    seconds: float,
    after_step: Callable[[], object] = list,
) -> list[tuple[float, float]]:
    """The held-out share of unexplained variance against time. The rate ends at 0."""
    (training, held_out), peak = data, optimizer.defaults["lr"]
    spent, curve, name = 0.0, [], type(optimizer).__name__
    for pause in tqdm(range(1, 21), name):
        started = time.perf_counter() - spent
        while (spent := time.perf_counter() - started) < seconds * pause / 20:
            optimizer.param_groups[0]["lr"] = peak * min(1, (1 - spent / seconds) / 0.6)
            x = training[torch.randint(len(training), (BATCH,), device=training.device)]
            optimizer.zero_grad()
            nn.functional.mse_loss(model(x), x).backward()
            optimizer.step()
            after_step()
        with torch.no_grad():
            curve.append((spent, float((model(held_out) - held_out).square().mean())))
    return curve


@torch.no_grad()
def show_latents(model: SparseAutoencoder, x: Tensor, words: list[str]) -> None:
    code = model.encode(x)
    print(f"{code.any(0).sum()} of {code.shape[1]} latents fire on held-out tokens. The strongest:")
    for latent in code.square().sum(0).argsort(descending=True)[:8].tolist():
        places = code[:, latent].topk(12).indices.tolist()
        print(f"{latent:6}", *map(ascii, dict.fromkeys(words[place] for place in places)))


def main() -> None:
    parser = make_parser(__doc__, max_time=30)
    parser.add_argument("--model", default=DISTILGPT2, help="of GPT-2's family: a name or a folder")
    parser.add_argument("--blocks", type=positive_int, default=2, help="before the activations")
    parser.add_argument("--tokens", type=positive_int, default=32_768, help="to train on, at most")
    parser.add_argument("--latents", type=positive_int, default=1024)
    parser.add_argument("--active", type=positive_int, default=32, help="latents for each token")
    parser.add_argument("--compare", action="store_true", help="give Adam the same time")
    parser.add_argument("--adam-rate", type=positive_float, default=0.002)
    args = parse(parser)
    if args.active > args.latents:
        parser.error(f"--active {args.active} must not exceed --latents {args.latents}.")
    from transformers import AutoTokenizer

    try:
        tokens = manual_tokens(args.model, 65)[: -(-(args.tokens + HELD_OUT) // 64)]
        stream = residual_stream(args.model, tokens, args.blocks, args.device)
    except (OSError, ValueError) as error:
        parser.error(f"Cannot use --model {args.model}: {error}")
    x = stream[:, 1:].flatten(0, 1)  # The first token's vector is an outlier.
    x = (x - x[HELD_OUT:].mean(0)) / x[HELD_OUT:].var(0, correction=0).mean().sqrt().clamp(min=1e-9)
    data = x[HELD_OUT:], x[:HELD_OUT]

    model = SparseAutoencoder(x.shape[1], args.latents, args.active).to(args.device)
    rival = copy.deepcopy(model)
    optimizer = LMMM(model.named_parameters(), projection={"decoder.weight": UNIT_ATOMS})
    curves = {"LMMM": train(model, optimizer, data, args.max_time)}
    if args.compare:
        adam, atoms = (
            torch.optim.Adam(rival.parameters(), args.adam_rate, fused=True),
            rival.decoder.weight.data,
        )
        curves["Adam"] = train(
            rival, adam, data, args.max_time, lambda: atoms.copy_(UNIT_ATOMS(atoms))
        )

    figure = Figure(figsize=(7, 4))
    axes = figure.subplots()
    for name, curve in curves.items():
        print(
            f"{name}: after {curve[-1][0]:.0f} s, held-out variance unexplained {curve[-1][1]:.1%}"
        )
        axes.plot(*zip(*curve, strict=True), label=name)
    lengths = model.decoder.weight.detach().norm(dim=0)
    print(f"LMMM's atoms have lengths from {lengths.min():.6f} to {lengths.max():.6f}")
    held_out_tokens = tokens[:, 1:].reshape(-1, 1)[:HELD_OUT]
    show_latents(
        model, data[1], AutoTokenizer.from_pretrained(args.model).batch_decode(held_out_tokens)
    )
    axes.set(xlabel="seconds", ylabel="held-out variance unexplained", ylim=0)
    axes.legend()
    save(figure, args.out / "sparse_autoencoder.png")


if __name__ == "__main__":
    main()
