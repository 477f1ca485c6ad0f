"""The autoencoder's pictures: losses, reconstructions and features."""

from pathlib import Path

import torch
from matplotlib.figure import Figure
from torch import Tensor, nn

from cli import save, show_digits


def draw(
    models: dict[str, nn.Sequential], data: tuple[Tensor, Tensor], curves: dict, out: Path
) -> None:
    figure = Figure(figsize=(7, 4.5))
    axes = figure.subplots()
    for name, curve in curves.items():
        seconds, training, held_out = zip(*curve, strict=True)
        (line,) = axes.plot(seconds, training, label=name)
        axes.plot(seconds, held_out, ":", color=line.get_color(), label=f"{name}, held out")
    axes.set(xlabel="seconds", ylabel="½‖F‖² per 1000 images", yscale="log")
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1))
    save(figure, out / "mnist_loss.png")

    figure = Figure(figsize=(11, 2.2 * (1 + len(models))), layout="constrained")
    for axes, images, name in zip(figure.subplots(2), data, ("training", "held-out"), strict=True):
        rows = [images[:16], *(model(images[:16]) for model in models.values())]
        show_digits(axes, torch.cat(rows), f"{name} images and their reconstructions", len(rows[0]))
        axes.set_yticks([28 * row + 14 for row in range(len(rows))], ["data", *models])
    save(figure, out / "mnist_reconstructions.png")

    figure = Figure(figsize=(11, 7), layout="constrained")
    (encoder, decoder), model = figure.subplots(2), models["LMMM"]
    show_digits(encoder, model[0].weight, "first layer: what each hidden unit reads")
    show_digits(decoder, model[-2].weight.T, "last layer: what each hidden unit draws")
    save(figure, out / "mnist_features.png")
