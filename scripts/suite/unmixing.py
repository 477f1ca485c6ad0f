"""Spectral unmixing: a linear fit of non-negative shares for each pixel."""

import numpy as np
import scipy.optimize
import torch

from suite.fits import timed
from suite.outcome import Entry, Outcome
from suite.plan import Plan
from torch_lmmm import NonNegative, Simplex, least_squares

BANDS = 100
SUM_WEIGHT = 1e5  # Of the row that makes SciPy's shares sum to 1, the usual way.


def each_pixel(materials: int, sums_to_one: bool, seed: int, plan: Plan) -> Outcome:
    """The spectra are overlapping peaks. SciPy is handed their matrix, which LMMM has to derive."""
    random, count = (
        np.random.default_rng(seed),
        {"full": 3000, "quick": 1000, "smoke": 3}[plan.mode],
    )
    offsets = np.subtract.outer(np.linspace(0, 1, BANDS), np.linspace(0, 1, materials))
    spectra = 0.1 + np.exp(-((offsets * materials / 1.5) ** 2))
    data = random.normal(random.dirichlet([0.3] * materials, count) @ spectra.T, 0.02)

    def batched(pixels: np.ndarray) -> np.ndarray:
        matrix = torch.from_numpy(spectra)
        fits = least_squares(
            lambda shares, y: matrix @ shares - y,
            torch.full_like(matrix[0], 1 / materials),
            (torch.from_numpy(pixels),),
            projection=Simplex() if sums_to_one else NonNegative(),
            in_dims=(None, 0),
        )
        return fits.x.where(fits.success[:, None], torch.nan).numpy()

    def looped(pixels: np.ndarray) -> np.ndarray:
        padding = {"pad_width": ((0, int(sums_to_one)), (0, 0)), "constant_values": SUM_WEIGHT}
        matrix, columns = np.pad(spectra, **padding), np.pad(pixels.T, **padding)
        return np.stack([scipy.optimize.nnls(matrix, y)[0] for y in columns.T])

    runs = [(solve, data) for solve in (batched, looped)[: 1 + plan.with_peers]]
    (rate, ours), *others = timed(runs, 3 if plan.mode == "full" else 1, plan)
    peers = [
        Entry("SciPy's nnls", speed, notes=(f"shares differ by {np.abs(found - ours).max():.0e}",))
        for speed, found in others
    ]
    notes = (f"{np.isnan(ours[:, 0]).sum()} of {count:,} failed",)
    return Outcome("fits per second", Entry("LMMM", rate, notes=notes), peers, True)
