"""`loss.backward(); optimizer.step()`."""

import contextlib
import copy
import functools
import io
import itertools
import pickle
import signal

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import lsq_linear
from torch import nn
from torch.nn import functional
from torch.utils._pytree import tree_leaves

import emulation
import torch_lmmm as lmmm
from sets import SETS
from support import at_line, batches, descend, flat, regression, train
from time_steps import NETWORKS, Operations
from torch_lmmm import LMMM, Box, L2Ball, NonNegative, Sphere
from torch_lmmm.checkpoint import extracted


def problem(projection=None, dtype=torch.float64, steps=100, **options):
    """A network whose middle weight may be constrained, its optimizer, and its batches."""
    torch.manual_seed(0)
    model, x, y = regression(3, 6, 6, 2, samples=320, dtype=dtype)
    optimizer = LMMM(model.named_parameters(), projection={"2.weight": projection}, **options)
    return model, optimizer, batches(x, y, 32, steps)


def everything(model, optimizer, but=()):
    states = model.state_dict(), extracted(optimizer.state_dict())
    pairs = torch.utils._pytree.tree_flatten_with_path(states)
    kept = [leaf for path, leaf in pairs[0] if getattr(path[-1], "key", None) not in but]
    return [leaf.tolist() if isinstance(leaf, torch.Tensor) else leaf for leaf in kept]


def error(model, data):
    x, y = map(torch.cat, zip(*data, strict=True))
    return ((model(x) - y).float().square().mean() / y.float().var()).item()


devices = pytest.mark.parametrize("device", [contextlib.nullcontext, emulation.Accelerator])


@pytest.mark.slow
@pytest.mark.parametrize("name", SETS)
def test_under_each_set_it_learns_and_every_iterate_is_feasible(name, dtype):
    model, optimizer, data = problem(SETS[name], dtype, weight_decay=0.1, l2_penalty=1e-4)
    for pair in data:
        descend(model, optimizer, [pair])
        weight = model[2].weight.detach()
        distance = ((SETS[name] or torch.clone)(weight) - weight).abs().max()
        assert distance <= 100 * torch.finfo(dtype).eps * (name not in ("box", "non-negative"))
    assert error(model, data) < 0.6


@pytest.mark.slow
@given(
    st.sampled_from(list(SETS)),
    st.lists(st.sampled_from([0, 1e-28, 1, 300]), min_size=6, max_size=6),
    st.integers(0, 5),
)
def test_no_rate_and_no_edit_leaves_an_iterate_infeasible(name, rates, edited_at):
    model, optimizer, data = problem(SETS[name], steps=6)
    weight, project = model[2].weight, SETS[name] or torch.clone
    for number, (pair, rate) in enumerate(zip(data, rates, strict=True)):
        optimizer.param_groups[0]["lr"] = rate
        if number == edited_at:
            weight.data.normal_().mul_(number % 3)
        descend(model, optimizer, [pair])
        torch.testing.assert_close(project(weight.detach()), weight.detach())


@pytest.mark.parametrize("projection", [None, NonNegative(), Sphere(dim=1)])
def test_it_is_the_step_that_a_residual_gets(projection):
    model, optimizer, data = problem(projection, steps=8, l2_penalty=0.1)
    twin, other, _ = problem(projection, l2_penalty=0.1, solver="stochastic")
    for network in (model, twin) if projection else ():
        network[2].weight.data = projection(network[2].weight)
    assert not any(record.rejections for record in train(twin, other, data))
    descend(model, optimizer, data, lambda out, y: 0.5 * (out - y).square().sum())
    torch.testing.assert_close(flat(model.parameters()), flat(twin.parameters()))


@pytest.mark.slow
@pytest.mark.parametrize("projection", [None, NonNegative(), lmmm.Joint(NonNegative())])
def test_it_finds_the_penalised_and_bounded_optimum_that_scipy_finds(projection):
    x = torch.randn(640, 5, dtype=torch.float64) + 1
    y = x @ torch.tensor([1, -0.5, 0.3, 0, 0.8]).double() + 0.1 * torch.randn(640)
    matrix, vector = (torch.zeros(s, dtype=x.dtype, requires_grad=True) for s in [(1, 3), (2,)])
    optimizer = LMMM([("m", matrix), ("v", vector)], projection=projection, l2_penalty={"m": 0.5})
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 400)
    for pair in batches(x, y, 64, 400):
        descend(lambda a: a @ torch.cat([matrix[0], vector]), optimizer, [pair])
        scheduler.step()
    rows, wanted = torch.cat([x, 160**0.5 * torch.eye(3, 5)]), torch.cat([y, torch.zeros(3)])
    best = lsq_linear(rows.numpy(), wanted.numpy(), (0 if projection else -torch.inf, torch.inf)).x
    assert flat([matrix, vector]).tolist() == pytest.approx(best, abs=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("distance", [0.05, 30])
@pytest.mark.parametrize("project", [Sphere(), lmmm.Joint(Sphere()), lmmm.Simplex(), L2Ball(1)])
def test_it_finds_the_point_of_a_set_that_is_nearest_to_a_target(project, distance):
    """A target near the centre of a sphere pulls straight through it."""
    target, w = distance * torch.randn(3, 4), torch.randn(3, 4, requires_grad=True)
    optimizer = LMMM([w], projection=project)
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 300)
    for _ in range(300):
        w.grad = w.detach() - target
        optimizer.step()
        scheduler.step()
    torch.testing.assert_close(w.detach(), project(target), rtol=0, atol=0.01)


@pytest.mark.slow
def test_one_ball_over_tensors_of_unlike_gradients_gives_the_constrained_optimum():
    tensors = [torch.zeros(shape, requires_grad=True) for shape in [(2, 2), (3,)]]
    curvatures, target = torch.tensor([30.0] * 4 + [1.0] * 3), torch.rand(7) + 0.5
    optimizer = LMMM(tensors, projection=lmmm.Joint(L2Ball(1.5)))
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 500)
    for _ in range(500):
        optimizer.zero_grad()
        (curvatures * (torch.cat([t.flatten() for t in tensors]) - target) ** 2).sum().backward()
        optimizer.step()
        scheduler.step()
    path = curvatures * target / (curvatures + torch.linspace(0, 50, 50_000)[:, None])
    torch.testing.assert_close(flat(tensors), path[path.norm(dim=1) <= 1.5][0], rtol=0, atol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(200,), (20, 20)])
@pytest.mark.parametrize("projection", [None, Box(-99, 99)])
def test_on_noise_weight_decay_shrinks_as_adamws_does_in_steps_as_long(shape, projection):
    def run(make, noise, rates=None):
        """Two starts meet the same noise, so their gap shrinks by the decay alone."""
        starts = 0.1 * torch.ones(shape), -0.1 * torch.ones(shape)
        pair, lengths = [start.clone().requires_grad_() for start in starts], []
        optimizer = make(pair)
        for number, gradient in enumerate(noise):
            optimizer.param_groups[0]["lr"] = rates[number] if rates else 1
            before, pair[0].grad, pair[1].grad = pair[0].detach().clone(), gradient, gradient
            optimizer.step()
            lengths.append((pair[0].detach() - before).norm().item())
        return torch.tensor(lengths), ((pair[0] - pair[1]).mean() / 0.2).log().item()

    noise = torch.randn(300, *shape)
    lengths, ours = run(lambda p: LMMM(p, weight_decay=0.1, projection=projection), noise)
    units, _ = run(lambda p: torch.optim.AdamW(p, weight_decay=0), noise)
    _, theirs = run(
        lambda p: torch.optim.AdamW(p, weight_decay=0.1), noise, (lengths / units).tolist()
    )
    assert theirs < 0 and ours == pytest.approx(theirs, rel=0.3)


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(4,), (2, 2)])
def test_against_a_steady_gradient_weight_decay_holds_where_adamws_does(shape):
    w = torch.full(shape, 0.3, requires_grad=True)
    optimizer = LMMM([w], weight_decay=2)
    for _ in range(400):
        w.grad = -torch.ones(shape)
        optimizer.step()
    torch.testing.assert_close(w.detach(), torch.full(shape, 1 / 2), rtol=0.02, atol=0)


def test_steps_that_cannot_apply_weight_decay_name_the_penalty():
    x = torch.ones(2, requires_grad=True)
    assert LMMM([{"params": [x], "weight_decay": 0.0}]).minimize(lambda: x - 2).success
    for call in LMMM.step, LMMM.minimize:
        with pytest.raises(ValueError, match="weight_decay=0.1 is for stochastic.*l2_penalty"):
            call(LMMM([x], weight_decay=0.1, minibatches=False), lambda: x - 3)
    assert x.tolist() == pytest.approx([2, 2])


@pytest.mark.slow
@pytest.mark.parametrize("projection", [None, NonNegative(), Sphere(dim=1), lmmm.Orthogonal()])
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("saved_at", [0, 5, 20])
def test_it_resumes_bit_for_bit(projection, dtype, saved_at):
    model, optimizer, data = problem(projection, dtype, 40, weight_decay=0.1, l2_penalty=0.01)
    descend(model, optimizer, data[:saved_at])
    torch.save((model.state_dict(), optimizer.state_dict()), file := io.BytesIO())
    pickled = pickle.dumps((model, optimizer))
    descend(model, optimizer, data[saved_at:])
    loaded = problem(projection, dtype)[:2]
    for part, state in zip(loaded, torch.load(io.BytesIO(file.getvalue())), strict=True):
        part.load_state_dict(state)
    for resumed in loaded, pickle.loads(pickled):
        descend(*resumed, data[saved_at:])
        assert torch.equal(flat(resumed[0].parameters()), flat(model.parameters()))


@pytest.mark.parametrize("projection", [None, Sphere(dim=1)])
@pytest.mark.parametrize("steps", [1, 10, 16])
@pytest.mark.parametrize("value", [torch.nan, torch.inf, 1e30])
def test_a_gradient_that_is_not_finite_changes_nothing_and_is_reported(projection, steps, value):
    model, optimizer, data = problem(projection, torch.float32, weight_decay=0.1)
    descend(model, optimizer, data[:steps])
    before, model[0].bias.grad[0] = everything(model, optimizer), value
    with pytest.warns(RuntimeWarning, match="NaN or infinity.*skipped a step"):
        optimizer.step()
    assert everything(model, optimizer) == before
    assert not optimizer.last_step.accepted and "NaN" in optimizer.last_step.message


@pytest.mark.parametrize("projection", [None, NonNegative(), Sphere(dim=1), torch.triu])
@pytest.mark.parametrize("steps", [10, 12])
def test_so_it_is_on_a_device_where_the_host_learns_of_it_later(projection, steps):
    model, optimizer, data = problem(projection, weight_decay=0.1)
    descend(model, optimizer, data[:steps])
    before, model[0].bias.grad[0] = everything(model, optimizer, ["age", "steps"]), torch.nan
    with emulation.Accelerator() as device:
        optimizer.step()
    assert not device.waits and not optimizer.last_step.accepted
    assert everything(model, optimizer, ["age", "steps"]) == before
    with pytest.warns(RuntimeWarning, match="skipped a step"), emulation.Accelerator():
        descend(model, optimizer, data[:6])


@devices
@pytest.mark.parametrize("projection", [None, Sphere(dim=1), lmmm.Orthogonal()])
@pytest.mark.parametrize("idle", ["zeros", "none", "rate"])
@pytest.mark.parametrize("steps", [0, 10])
def test_without_a_gradient_or_a_rate_nothing_moves_and_no_harm_is_done(
    device, projection, idle, steps
):
    model, optimizer, data = problem(projection, torch.float32, 80)
    model[2].weight.data = (projection or torch.clone)(model[2].weight.data)
    descend(model, optimizer, data[:steps])
    before, optimizer.param_groups[0]["lr"] = flat(model.parameters()), float(idle != "rate")
    for parameter in model.parameters():
        parameter.grad = None if idle == "none" else torch.full_like(parameter, idle == "rate")
    with device():
        for _ in range(10):
            optimizer.step()
    assert torch.equal(flat(model.parameters()), before)
    optimizer.param_groups[0]["lr"] = 1
    descend(model, optimizer, data)
    assert error(model, data) < 0.2


@devices
def test_a_tensor_without_a_gradient_stays_while_its_like_moves(device):
    pair = [torch.ones(3, 3, requires_grad=True) for _ in range(2)]
    optimizer = LMMM(pair, weight_decay=0.1, l2_penalty=1)
    with device():
        for number in range(12):
            before = pair[1].detach().clone()
            pair[0].grad, pair[1].grad = torch.ones(3, 3), None if number % 2 else torch.ones(3, 3)
            optimizer.step()
            assert torch.equal(pair[1], before) == bool(number % 2)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["free", "box", "rows", "l1", "simplex", "sphere", "function"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_a_device_takes_the_hosts_steps_and_waits_only_when_it_decomposes(name, dtype):
    runs = [problem(SETS[name], dtype, 40, weight_decay=0.1, l2_penalty=0.01) for _ in range(2)]
    waiting = []
    for _, optimizer, _ in runs:
        optimizer.add_param_group(
            {"params": [("idle", torch.ones(2, requires_grad=True))], "projection": None, "lr": 0.5}
        )
    descend(*runs[0])
    for number, pair in enumerate(runs[1][2]):
        with emulation.Accelerator() as device:
            descend(*runs[1][:2], [pair])
        waiting += [number] * bool(device.waits)
    assert waiting == [0, 1, 2, 4, 8, 16, 32]
    found, expected = (flat(model.parameters()) for model, *_ in runs)
    torch.testing.assert_close(
        found, expected, rtol=0, atol=1e-4 if dtype == torch.float32 else 0.05
    )


def test_a_step_has_as_many_operations_for_a_deep_network_as_for_a_shallow_one():
    def count(depth):
        model = nn.Sequential(*(nn.Linear(8, 8) for _ in range(depth)))
        optimizer = LMMM(model.parameters())
        descend(model, optimizer, batches(torch.randn(9, 8), torch.randn(9, 8), 3, 9))
        with Operations() as operations:
            optimizer.step()
        return operations.count

    assert count(30) == count(2) < 150


@pytest.mark.parametrize(("projection", "copies"), [(None, 2), (Box(-1, 1), 3)])
def test_the_state_is_at_most_three_times_the_parameters_and_the_factors(projection, copies):
    model = NETWORKS["mlp"].build()
    optimizer = LMMM(model.parameters(), projection=projection)
    descend(model, optimizer, [NETWORKS["mlp"].draw(8)], functional.cross_entropy)
    state = optimizer.state_dict()["lmmm"]["state"]
    for stack in state["stochastic_state"]["cohorts"][0]["stacks"]:
        del stack["metric"]
    size = sum(leaf.numel() for leaf in tree_leaves(state) if isinstance(leaf, torch.Tensor))
    assert size <= copies * len(flat(model.parameters())) + 100


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_weights_of_16_bits_take_the_steps_of_float32_ones_however_short(dtype):
    start, gradients = torch.randn(6, 6).to(dtype), torch.randn(60, 6, 6).add(1).to(dtype)
    narrow, wide = start.clone().requires_grad_(), start.float().requires_grad_()
    for weight in narrow, wide:
        optimizer = LMMM([weight])
        optimizer.param_groups[0]["lr"] = 1e-3
        for gradient in gradients:
            weight.grad = gradient.to(weight.dtype)
            optimizer.step()
    assert torch.equal(narrow, wide.to(dtype)) and not torch.equal(narrow, start)


def test_an_edit_of_a_16_bit_weight_reaches_its_master():
    model, optimizer, data = problem(dtype=torch.bfloat16)
    descend(model, optimizer, data[:3])
    model[0].weight.data[0] = 5
    descend(model, optimizer, data[:1])
    assert (model[0].weight[0] - 5).abs().max() < 0.1


@pytest.mark.slow
@pytest.mark.parametrize(
    "project", [Box(0.1, 0.3), L2Ball(0.7, dim=1), lmmm.L1Ball(1.1, dim=1), lmmm.SpectralBall(0.7)]
)
def test_rounding_to_bfloat16_keeps_weights_in_a_box_or_a_ball(project):
    model, optimizer, data = problem(project, torch.bfloat16, 60)
    for pair in data:
        descend(model, optimizer, [pair])
        weight = model[2].weight.detach().double()
        torch.testing.assert_close(project(weight), weight, rtol=0, atol=1e-7)


def test_sparse_gradients_take_the_steps_of_dense_ones():
    def run(is_sparse):
        torch.manual_seed(0)
        table, rows = nn.Embedding(200, 4, sparse=is_sparse).double(), torch.randint(50, (400,))
        optimizer = LMMM(table.parameters(), projection=L2Ball(2, dim=1))
        descend(table, optimizer, batches(rows, torch.randn(50, 4).double()[rows], 40, 30))
        return table.weight

    torch.testing.assert_close(run(True), run(False))


@pytest.mark.parametrize("how", ["added", "thawed"])
def test_tensors_that_join_in_mid_run_warm_up_and_leave_the_others_state_alone(how):
    model, _, data = problem()
    optimizer = LMMM(model[2:].parameters() if how == "added" else model.parameters())
    model[0].requires_grad_(how == "added")
    descend(model, optimizer, data[:30])
    if how == "added":
        optimizer.add_param_group({"params": model[0].parameters(), "projection": Box(-9, 9)})
    model[0].requires_grad_(True)
    before = model[0].weight.detach().clone()
    descend(model, optimizer, data[:1])
    assert 0 < (model[0].weight - before).norm() < 0.002 * before.norm()
    cohorts = optimizer.state_dict()["lmmm"]["state"]["stochastic_state"]["cohorts"]
    assert [cohort["age"] for cohort in cohorts] == [31, 1]
    descend(model, optimizer, data)
    assert error(model, data) < 0.05


def test_layers_that_are_frozen_in_turn_each_keep_their_state():
    model, optimizer, data = problem(steps=160)
    for number, pair in enumerate(data):
        model[0].requires_grad_(number % 2 == 0)
        model[2:].requires_grad_(number % 2 == 1)
        descend(model, optimizer, [pair])
    assert error(model, data) < 0.1


@pytest.mark.parametrize("projection", [None, Box(-9, 9), L2Ball(9, dim=1)])
def test_a_padding_row_and_entries_behind_a_mask_on_the_gradient_stay_at_zero(projection):
    model = nn.Sequential(nn.Embedding(500, 16, padding_idx=0), nn.Linear(16, 10, bias=False))
    model[1].weight.data *= (mask := torch.rand(10, 16) < 0.5)
    model[1].weight.register_hook(mask.mul)
    optimizer, rows = LMMM(model.parameters(), projection=projection), torch.randint(50, (400,))
    descend(model, optimizer, batches(rows, torch.randn(50, 10)[rows], 40, 40))
    assert not model[0].weight[0].any() and torch.equal(model[1].weight != 0, mask)


def test_a_set_can_still_move_an_entry_that_has_no_gradient():
    w = torch.full((2, 3), 1 / 6, requires_grad=True)
    optimizer = LMMM([w], projection=lmmm.Simplex())
    for _ in range(100):
        w.grad = -torch.eye(1, 6).view(2, 3)
        optimizer.step()
    assert w[0, 0].item() == pytest.approx(1)


@pytest.mark.parametrize("projection", [None, NonNegative()])
@pytest.mark.parametrize("size", [1e4, 1e9])
def test_a_vector_of_huge_entries_does_not_lose_its_steps_to_rounding(projection, size):
    w = torch.full((3,), size, requires_grad=True)
    optimizer = LMMM([w], projection=projection)
    for _ in range(150):
        w.grad = w.detach() - 2 * size
        optimizer.step()
    assert w.tolist() == pytest.approx([2 * size] * 3, rel=0.02)


def test_skipped_steps_do_not_round_16_bit_weights_again():
    w = (torch.eye(4).bfloat16() / 2).requires_grad_()
    optimizer, w.grad = LMMM([w], projection=lmmm.SpectralBall(1)), torch.full_like(w, torch.nan)
    with pytest.warns(RuntimeWarning, match="skipped"):
        optimizer.step()
    assert (w.diagonal() == 0.5).all()


def test_a_hook_changes_the_set_between_steps():
    model, optimizer, data = problem()
    descend(model, optimizer, data[:10])
    with optimizer.register_projection_hook(0, lambda w: w.clamp(-0.3, 0.3)):
        for pair in data[:10]:
            descend(model, optimizer, [pair])
            assert flat(model.parameters()).abs().max() <= 0.3
    descend(model, optimizer, data)
    assert flat(model.parameters()).abs().max() > 0.3 and error(model, data) < 0.1


def test_a_projection_that_fails_loses_nothing():
    is_broken = []
    model, optimizer, data = problem(lambda w: w * torch.nan if is_broken else w)
    descend(model, optimizer, data[:10])
    before = everything(model, optimizer)
    is_broken.append(True)
    with pytest.raises(ValueError, match="'2.weight', the projection of group 0 returned NaN"):
        optimizer.step()
    assert everything(model, optimizer) == before
    with pytest.raises(ValueError, match="returned NaN"), emulation.Accelerator():
        descend(model, optimizer, data[:7])
    assert flat(model.parameters()).isfinite().all()


@pytest.mark.slow
def test_ctrl_c_at_any_moment_leaves_a_whole_step():
    model, optimizer, data = problem(Sphere(dim=1))
    descend(model, optimizer, data[:3])
    start, outcomes = copy.deepcopy((model.state_dict(), optimizer.state_dict())), []
    for _ in range(2):
        outcomes.append(everything(model, optimizer))
        optimizer.step()
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        for number in itertools.count(0, 23):
            model.load_state_dict(start[0])
            optimizer.load_state_dict(start[1])
            if not at_line(
                number, functools.partial(signal.raise_signal, signal.SIGINT), optimizer.step
            ):
                break
            assert everything(model, optimizer) in outcomes
    finally:
        signal.signal(signal.SIGINT, previous)
    assert number > 500


@pytest.mark.parametrize("scale", [2.0**-40, 2.0**40])
def test_the_scale_of_the_loss_does_not_matter(scale):
    def run(factor):
        model, optimizer, data = problem(Box(-1, 1), torch.float32, 12)
        descend(model, optimizer, data, lambda out, y: factor * functional.mse_loss(out, y))
        return flat(model.parameters())

    torch.testing.assert_close(run(scale), run(1), rtol=0, atol=1e-4)


def test_it_changes_no_gradient_and_draws_no_random_number():
    model, optimizer, data = problem(NonNegative(), l2_penalty=1, weight_decay=1)
    functional.mse_loss(model(data[0][0]), data[0][1]).backward()
    gradients, random = flat(p.grad for p in model.parameters()), torch.get_rng_state()
    optimizer.step()
    assert torch.equal(flat(p.grad for p in model.parameters()), gradients)
    assert torch.equal(torch.get_rng_state(), random)


@pytest.mark.parametrize("device", [emulation.mps, lambda: torch.device("meta")])
def test_it_needs_neither_float64_nor_the_default_device(device):
    def run(context):
        torch.manual_seed(0)
        model, x, y = regression(3, 140, 2, dtype=torch.float32)
        optimizer, data = LMMM(model.parameters(), projection=L2Ball(9)), batches(x, y, 20, 5)
        with context():
            descend(model, optimizer, data)
        return flat(model.parameters())

    torch.testing.assert_close(run(device), run(torch.enable_grad), rtol=0, atol=1e-4)


def test_minimize_finishes_what_steps_from_gradients_have_begun():
    model, optimizer, data = problem(steps=20)
    descend(model, optimizer, data)
    x, y = data[0]
    assert optimizer.minimize(lambda: model(x[:8]) - y[:8], max_steps=50).loss < 1e-12
    descend(model, optimizer, data)
    assert optimizer.last_step.solver == "stochastic" and optimizer.last_step.accepted


@pytest.mark.parametrize("make", [LMMM.paper, functools.partial(LMMM, minibatches=False)])
def test_methods_that_need_a_residual_say_so(make):
    with pytest.raises(TypeError, match="needs a residual closure.*from .grad"):
        make([torch.ones(1, requires_grad=True)]).step()
