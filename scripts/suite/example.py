"""What the benchmark shares with the examples: Adam's treatment, and a reference solution."""

import sys
from pathlib import Path

sys.path.append(str(Path(__file__).parents[2] / "examples"))
from activations import DISTILGPT2, manual_tokens, residual_stream  # noqa: E402
from cli import positive_float, positive_int  # noqa: E402
from mnist_autoencoder import (  # noqa: E402
    ADAM,
    CONSTRAINTS,
    PENALTY,
    Step,
    adam_step,
    constrained_weights,
    make_autoencoder,
    make_lmmm,
    run_batches,
    scheduled,
)
from mnist_data import bundled_images, split  # noqa: E402
from pinn import cole_hopf  # noqa: E402

__all__ = [
    "ADAM",
    "CONSTRAINTS",
    "DISTILGPT2",
    "PENALTY",
    "Step",
    "adam_step",
    "bundled_images",
    "cole_hopf",
    "constrained_weights",
    "make_autoencoder",
    "make_lmmm",
    "manual_tokens",
    "positive_float",
    "positive_int",
    "residual_stream",
    "run_batches",
    "scheduled",
    "split",
]
