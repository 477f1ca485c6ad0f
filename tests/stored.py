"""What users store. At a release, `python tests/stored.py tests/fixtures/NAME` adds a fixture."""

import functools
import sys
from pathlib import Path

import torch
from torch.nn.functional import linear

import torch_lmmm as lmmm
from torch_lmmm import LMMM, Box, L1Ball, L2Ball

# Each run's optimizer, and the width of its network. Without a width it is no network.
RUNS = {
    "direct": (lambda p: LMMM(p, projection=Box(-1, 1)), None),
    "direct_network": (LMMM, 20),
    "cg": (lambda p: LMMM(p, solver="cg"), None),
    "cg_network": (lambda p: LMMM(p, solver="cg", projection=Box(-0.4, 0.4)), 4),
    "active_set": (lambda p: LMMM(p, projection=L1Ball(1.5)), None),
    "projected_cg": (lambda p: LMMM(p, projection=L2Ball(1, dim=-1)), 4),
    "apg": (lambda p: LMMM(p, solver="apg", inner_tolerance=0.2), 4),
    "pg": (lambda p: LMMM(p, solver="pg"), None),
    "paper": (lambda p: LMMM.paper(p, projection=lmmm.NonNegative()), None),
    "minibatches": (lambda p: LMMM(p, solver="cg"), 4),
}


def residual(parameters, x, y):
    if len(parameters) == 1:
        return (x @ parameters[0].T).tanh() - y
    return linear(linear(x, *parameters[:2]).tanh(), *parameters[2:]) - y


# Where the entries of format 1 are now, if they have moved.
MOVED = {
    "second_attempt": "restarted",
    "scale": "scaling scale",
    "sizes": "scaling sizes",
    "largest_norm": "scaling largest_norm",
    "previous_step": "previous move",
    "damping_share": "previous damping_share",
    "gain_share": "previous relative_reduction",
    "floor_gain": "stall_counter least_reduction",
    "stagnant": "stall_counter idle_steps",
}


def in_one_record(state_dict):
    """An LM run's entries, side by side as formats 1 to 3 had them."""
    state = state_dict["lmmm"]["state"]
    return state | state["lm_state"]


def assert_migrated_whole(old, new):
    from torch_lmmm.checkpoint import extracted  # The writer below also runs on older releases.

    assert extracted(new)["param_groups"] == [
        group | {"lr": 1, "weight_decay": 0} for group in old["param_groups"]
    ]
    assert new["lmmm"]["shapes"] == old["lmmm"]["shapes"]
    assert new["lmmm"]["options"].items() >= old["lmmm"]["options"].items()
    state, memory = dict(old["lmmm"]["state"]), in_one_record(new)
    del state["new_batch"]  # No step reads the last one's.
    factors, rows = state.pop("factors"), state.pop("factor_rows")
    expected = factors and factors | {"rows": rows}
    torch.testing.assert_close(memory["solver_memory"], expected, rtol=0, atol=0)
    for name, value in state.items():
        found = functools.reduce(dict.get, MOVED.get(name, name).split(), memory)
        assert torch.equal(found, value) if isinstance(value, torch.Tensor) else found == value


def stored_run(name):
    make, width = RUNS[name]
    x = torch.randn(60, 3, dtype=torch.float64)
    y = (x @ torch.randn(3, 2, dtype=torch.float64)).sin()
    shapes = [(width, 3), (width,), (2, width), (2,)] if width else [(2, 3)]
    parameters = [(0.3 * torch.randn(s, dtype=torch.float64)).requires_grad_() for s in shapes]
    optimizer = make(parameters)
    for number in range(6 if name == "minibatches" else 2):
        rows = slice(number % 3, None, 3) if name == "minibatches" else slice(None)
        optimizer.step(lambda rows=rows: residual(parameters, x[rows], y[rows]))
    plain = {"parameters": parameters, "x": x, "y": y, "optimizer": optimizer.state_dict()}
    return plain | {"loss": 0.5 * residual(parameters, x, y).square().sum().item()}, optimizer


def stored_sets():
    rows, point = torch.randn(2, 9, dtype=torch.float64), 2 * torch.randn(3, 3, dtype=torch.float64)
    sets = [
        lmmm.NonNegative(),
        Box(torch.tensor([-1, 0, 0.5]), 0.5),
        L1Ball(2),
        L2Ball(1, dim=1),
        lmmm.Simplex(2, dim=0),
        lmmm.Monotone(0, increasing=False),
        lmmm.SpectralBall(1),
        lmmm.NuclearBall(2),
        lmmm.PSD(),
        lmmm.Affine(rows, torch.ones(2)),
        lmmm.Halfspace(point.flatten(), -1),
        lmmm.Intersection(Box(-0.5, 1), lmmm.Monotone(), lmmm.Halfspace(rows[1], 0)),
        lmmm.Polyhedron(rows, -1, 1),
        lmmm.Joint(lmmm.Simplex()),
        lmmm.Sphere(2, dim=0),
        lmmm.Orthogonal(),
    ]
    return {"point": point, "sets": sets, "projections": [project(point) for project in sets]}


def patterned(weight):
    return LMMM([("weight", weight)], projection={"w*": lmmm.Sphere(2)}, l2_penalty={"w*": 0.5})


def stored_since_format_2():
    weight = torch.ones(2, dtype=torch.float64, requires_grad=True)
    optimizer = patterned(weight)
    optimizer.step(lambda: weight - torch.tensor([3, 4]))
    fits = lmmm.least_squares(torch.sub, torch.zeros(1), (torch.eye(2),), in_dims=(None, 0))
    return {"patterned": optimizer, "state_dict": optimizer.state_dict(), "fits": fits}


def _held(weights):
    return lambda p: LMMM([{"params": p[::2], "projection": weights}, {"params": p[1::2]}])


# Loops that are stored in the midst of their stochastic steps. The width is past a full factor's.
LOOPS = {
    "free": LMMM,
    "boxed": _held(Box(-0.3, 0.3)),
    "rows": _held(L2Ball(1, dim=1)),
    "joint": lambda p: LMMM(p, projection=lmmm.Joint(L2Ball(6)), l2_penalty=0.01),
    "scheduled": lambda p: LMMM(p, solver="stochastic"),
}


def train_in_batches(optimizer, parameters, x, y, steps):
    """The loss over all samples after each step."""
    for number in range(steps):
        rows = slice(number % 20, None, 20)
        optimizer.step(lambda rows=rows: residual(parameters, x[rows], y[rows]))
        yield 0.5 * residual(parameters, x, y).square().sum().item()


def stored_loop(name):
    x = torch.randn(1280, 10)
    y = (x @ torch.randn(10, 4) / 3).sin() + 0.1 * torch.randn(1280, 4)
    shapes = [(140, 10), (140,), (4, 140), (4,)]
    parameters = [(0.1 * torch.randn(shape)).requires_grad_() for shape in shapes]
    optimizer = LOOPS[name](parameters)
    if name == "scheduled":
        torch.optim.lr_scheduler.ConstantLR(optimizer, 0.5, 1000)
    *_, loss = train_in_batches(optimizer, parameters, x, y, 300)
    assert optimizer.last_step.solver == "stochastic"
    plain = {"parameters": parameters, "x": x, "y": y, "optimizer": optimizer.state_dict()}
    return plain | {"loss": loss}, optimizer


def factoring(left, right):
    return LMMM([left, right], projection=lmmm.NonNegative(), minibatches=False)


def stored_factorisation():
    matrix = torch.rand(200, 3).pow(3) @ torch.rand(3, 170).pow(3)
    left, right = (torch.rand(shape, requires_grad=True) for shape in [(200, 3), (3, 170)])
    optimizer = factoring(left, right)
    for _ in range(2):
        optimizer.step(lambda: left @ right - matrix)
    assert optimizer.last_step.solver == "factorisation"
    plain = {"parameters": [left, right], "matrix": matrix, "optimizer": optimizer.state_dict()}
    return plain | {"loss": optimizer.last_step.loss}, optimizer


def write(folder):
    folder.mkdir()  # An existing fixture is never written again.
    torch.manual_seed(0)
    runs = {name: stored_run(name) for name in RUNS}
    x = torch.zeros(2, dtype=torch.float64, requires_grad=True)
    hooked = LMMM([x], projection=Box(upper=3))
    hooked.register_projection_hook(0, Box(upper=1))
    pickles = {"optimizers": {name: optimizer for name, (_, optimizer) in runs.items()}}
    pickles |= {"result": hooked.minimize(lambda: x - 5), "hooked": hooked, **stored_sets()}
    pickles |= stored_since_format_2()
    torch.save({name: plain for name, (plain, _) in runs.items()}, folder / "state_dicts.pt")
    torch.save(pickles, folder / "pickles.pt")
    loops = {name: stored_loop(name) for name in LOOPS} | {"factors": stored_factorisation()}
    torch.save({name: plain for name, (plain, _) in loops.items()}, folder / "loop_state_dicts.pt")
    torch.save({name: made for name, (_, made) in loops.items()}, folder / "loop_pickles.pt")


if __name__ == "__main__":
    write(Path(sys.argv[1]))
