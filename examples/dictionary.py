"""Dictionary learning on patches of a photograph, beside scikit-learn's.

Each atom has length 1, and each patch's code lies in an ℓ1 ball. Both dictionaries are judged
alike: by how well a few of their atoms rebuild the patches of another photograph.
"""

import time

import torch
from matplotlib.figure import Figure
from sklearn.datasets import load_sample_image
from sklearn.decomposition import MiniBatchDictionaryLearning, sparse_encode
from torch import Tensor

from cli import make_parser, parse, positive_int, save
from torch_lmmm import LMMM, L1Ball, Sphere

SIDE = 8
ATOMS_IN_USE = 4


def patches_of(name: str, count: int) -> Tensor:
    """Grey patches that are not flat, with mean 0 and length 1."""
    image = torch.tensor(load_sample_image(name).mean(2), dtype=torch.float32)
    patches = image.unfold(0, SIDE, 3).unfold(1, SIDE, 3).reshape(-1, SIDE**2)
    patches = patches - patches.mean(1, keepdim=True)
    patches = patches[patches.std(1) > 5]
    return Sphere(dim=1)(patches[torch.randperm(len(patches))[:count]])


def learn(patches: Tensor, start: Tensor, seconds: float) -> Tensor:
    atoms = start.clone().requires_grad_()
    codes = patches.new_zeros(len(patches), len(atoms), requires_grad=True)
    optimizer = LMMM(
        [("atoms", atoms), ("codes", codes)],
        projection={"atoms": Sphere(dim=1), "codes": L1Ball(1.0, dim=1)},
    )
    optimizer.minimize(lambda: codes @ atoms - patches, max_time=seconds, progress=True)
    return atoms.detach().cpu()


def learn_with_scikit(patches: Tensor, start: Tensor, seconds: float) -> Tensor:
    options = {"alpha": 0.15, "dict_init": start.numpy().copy(), "random_state": 0}
    model, end = MiniBatchDictionaryLearning(len(start), **options), time.perf_counter() + seconds
    while True:
        model.partial_fit(patches[torch.randint(len(patches), (256,))].numpy())
        if time.perf_counter() > end:
            return torch.tensor(model.components_)


def unexplained(atoms: Tensor, patches: Tensor) -> float:
    atoms, patches = Sphere(dim=1)(atoms.double()).numpy(), patches.double().numpy()
    codes = sparse_encode(patches, atoms, algorithm="omp", n_nonzero_coefs=ATOMS_IN_USE)
    return float(((codes @ atoms - patches) ** 2).sum(1).mean())


def main() -> None:
    parser = make_parser(__doc__, max_time=20)
    parser.add_argument("--atoms", type=positive_int, default=64)
    parser.add_argument("--patches", type=positive_int, default=2000)
    args = parse(parser)
    if not ATOMS_IN_USE <= args.atoms <= args.patches:
        parser.error(f"--atoms must be from {ATOMS_IN_USE} to --patches, got {args.atoms}")
    patches, held_out = patches_of("china.jpg", args.patches), patches_of("flower.jpg", 1000)
    start, seconds = patches[: args.atoms], args.max_time / 2
    dictionaries = {
        "the start": start,
        "LMMM": learn(patches.to(args.device), start.to(args.device), seconds),
        "scikit-learn": learn_with_scikit(patches, start, seconds),
    }
    figure = Figure(figsize=(12, 4.5), layout="constrained")
    for axes, (name, atoms) in zip(figure.subplots(1, 3), dictionaries.items(), strict=True):
        error = unexplained(atoms, held_out)
        print(f"{name}: {ATOMS_IN_USE} atoms leave a held-out share of {error:.4f}")
        tiles = torch.nn.functional.pad(
            atoms.view(-1, SIDE, SIDE), (0, 1, 0, 1, 0, -len(atoms) % 8)
        )
        axes.imshow(
            tiles.view(-1, 8, SIDE + 1, SIDE + 1).transpose(1, 2).flatten(2).flatten(0, 1).numpy(),
            "gray",
        )
        axes.set(title=name, xticks=[], yticks=[])
    save(figure, args.out / "dictionary.png")


if __name__ == "__main__":
    main()
