"""Each kind of set, for a 6 × 6 weight."""

import torch

import torch_lmmm as lmmm
from torch_lmmm import L2Ball, NonNegative

SETS = {
    "free": None,
    "box": lmmm.Box(-0.1, 0.2),
    "non-negative": NonNegative(),
    "rows": L2Ball(0.5, dim=1),
    "l1": lmmm.L1Ball(3),
    "simplex": lmmm.Simplex(dim=0),
    "monotone": lmmm.Monotone(),
    "spectral": lmmm.SpectralBall(0.7),
    "nuclear": lmmm.NuclearBall(1.5),
    "psd": lmmm.PSD(),
    "sphere": lmmm.Sphere(dim=1),
    "orthogonal": lmmm.Orthogonal(),
    "affine": lmmm.Affine(torch.eye(2, 36), torch.ones(2)),
    "halfspace": lmmm.Halfspace(torch.ones(36), -3),
    "polyhedron": lmmm.Polyhedron(torch.eye(3, 36) + 0.1, -0.2, 0.1),
    "intersection": lmmm.Intersection(NonNegative(), L2Ball(1)),
    "function": lambda weight: weight.triu(),
}
