"""Sets that are changed between steps."""

import copy

import pytest
import torch

import torch_lmmm as lmmm
from torch_lmmm import LMMM

ONES = torch.ones(1, 4)
# From a limit to a set, and the attribute that holds the limit.
SETS = {
    "box": (lambda limit: lmmm.Box(-1, limit), "upper"),
    "l2": (lmmm.L2Ball, "radius"),
    "l1": (lmmm.L1Ball, "radius"),
    "sphere": (lmmm.Sphere, "radius"),
    "spectral": (lmmm.SpectralBall, "radius"),
    "nuclear": (lmmm.NuclearBall, "radius"),
    "simplex": (lmmm.Simplex, "total"),
    "halfspace": (lambda limit: lmmm.Halfspace(ONES, limit), "b"),
    "affine": (lambda limit: lmmm.Affine(ONES, limit), "b"),
    "polyhedron": (lambda limit: lmmm.Polyhedron(ONES, 0, limit), "upper"),
}
EDITS = {
    "in place": lambda own, name, limit: limit.sub_(1),
    "through .data": lambda own, name, limit: limit.data.sub_(1),
    "assigned": lambda own, name, limit: setattr(own, name, 1),
}


@pytest.mark.parametrize("way", ["called", "minimize", ".grad", "within others"])
@pytest.mark.parametrize("edit", EDITS)
@pytest.mark.parametrize("name", SETS)
def test_a_set_follows_an_edit(name, edit, way):
    (make, attribute), limit = SETS[name], torch.tensor(2.0)
    own, x = make(limit), torch.full((2, 2), 5.0, requires_grad=True)
    optimizer = LMMM([x], projection=own)
    if way == "within others":
        whole = lmmm.Intersection(own, lmmm.NonNegative())
        optimizer = LMMM([x], projection=whole if "radius" in attribute else lmmm.Joint(whole))
    for is_edited in False, True:
        if is_edited:
            EDITS[edit](own, attribute, limit)
        if way == "called":
            x.data = own(x)
        elif way == "minimize":
            optimizer.minimize(lambda: x - 5, max_steps=1)
        else:
            x.grad = x.detach() - 5
            optimizer.step()
    torch.testing.assert_close(make(1.0)(x), x.detach())


@pytest.mark.parametrize("name", SETS)
def test_an_edit_that_empties_a_set_is_refused_until_it_is_mended(name):
    (make, attribute), x = SETS[name], torch.full((2, 2), 5.0, requires_grad=True)
    optimizer = LMMM([x], projection=(own := copy.deepcopy(make(2.0))))
    setattr(own, attribute, torch.nan if name in ("halfspace", "affine") else -2)
    for _ in range(2):
        with pytest.raises(ValueError, match="empty|must be"):
            optimizer.step(lambda: x - 5)
    setattr(own, attribute, 1)
    optimizer.step(lambda: x - 5)
    torch.testing.assert_close(make(1.0)(x), x.detach())
