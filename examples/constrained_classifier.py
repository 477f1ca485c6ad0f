"""Train a convolutional classifier of MNIST digits from a DataLoader, under two constraints.

The last layer's weights are non-negative, so a feature can speak for a digit and never against one.
The weights into each feature have a norm of at most 2.
"""

import torch
from matplotlib.figure import Figure
from torch import nn
from torch.utils.data import DataLoader, random_split
from tqdm import tqdm

from cli import make_parser, parse, positive_int, save
from mnist_data import add_data_flag, load_digits
from torch_lmmm import LMMM, L2Ball, NonNegative


def make_classifier() -> nn.Sequential:
    model = nn.Sequential(nn.Conv2d(1, 16, 5, 2), nn.ReLU(), nn.Conv2d(16, 32, 3, 2), nn.ReLU())
    model.add_module("features", nn.Sequential(nn.Flatten(), nn.Linear(800, 64), nn.ReLU()))
    model.add_module("votes", nn.Linear(64, 10))
    return model


@torch.no_grad()
def accuracy(model: nn.Module, loader: DataLoader, device: str) -> float:
    hits = [model(images.to(device)).argmax(1).cpu() == labels for images, labels in loader]
    return float(torch.cat(hits).float().mean())


def main() -> None:
    parser = make_parser(__doc__)
    add_data_flag(parser)
    parser.add_argument("--epochs", type=positive_int, default=2)
    parser.add_argument("--batch-size", type=positive_int, default=64)
    args = parse(parser)

    training, held_out = random_split(load_digits(args.data), [0.9, 0.1])
    loader = DataLoader(training, args.batch_size, shuffle=True)
    model = make_classifier().to(args.device)
    projection = {"features.*.weight": L2Ball(2, dim=1), "votes.weight": NonNegative()}
    optimizer = LMMM(model.named_parameters(), projection=projection)
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, args.epochs * len(loader))

    for epoch in range(1, args.epochs + 1):
        for images, labels in tqdm(loader, f"epoch {epoch}"):
            optimizer.zero_grad()
            logits = model(images.to(args.device))
            nn.functional.cross_entropy(logits, labels.to(args.device)).backward()
            optimizer.step()
            scheduler.step()
        score = accuracy(model, DataLoader(held_out, 500), args.device)
        print(f"epoch {epoch}: held-out accuracy {score:.1%}")

    votes, norms = model.votes.weight.detach().cpu(), model.features[1].weight.detach().norm(dim=1)
    print(f"smallest vote {votes.min():g}; {(votes == 0).float().mean():.0%} of the votes are 0")
    print(f"largest norm of a feature's weights {norms.max():.3f}")
    by_digit = votes[:, votes.argmax(0).argsort()].numpy()
    figure = Figure(figsize=(9, 2.2), layout="constrained")
    axes = figure.subplots()
    figure.colorbar(axes.imshow(by_digit, "Blues", aspect="auto"))
    axes.set(title="each feature's votes", xlabel="feature", ylabel="digit", yticks=range(10))
    save(figure, args.out / "classifier_votes.png")


if __name__ == "__main__":
    main()
