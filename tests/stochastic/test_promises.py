"""What a stochastic step promises when it gets a residual."""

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
from torch import nn

import emulation
import torch_lmmm as lmmm
from sets import SETS
from support import at_line, batches, flat, regression, train
from torch_lmmm import LMMM, L2Ball, NonNegative, losses


def stateful(dtype=torch.float64, **options):
    """A network with BatchNorm and dropout, whose middle weight may be constrained."""
    torch.manual_seed(0)
    model, x, y = regression(3, 6, 6, 2, samples=320, dtype=dtype)
    model.insert(4, nn.Sequential(nn.BatchNorm1d(6, dtype=dtype), nn.Dropout(0.1)))
    options["projection"] = {"2.weight": options.get("projection")}
    return model, LMMM(model.named_parameters(), solver="stochastic", **options), x, y


def everything(model, optimizer):
    state = optimizer.state_dict()["lmmm"]["state"]
    leaves = torch.utils._pytree.tree_leaves((model.state_dict(), state, torch.get_rng_state()))
    return [leaf.tolist() if isinstance(leaf, torch.Tensor) else leaf for leaf in leaves]


@pytest.mark.slow
@pytest.mark.parametrize("name", SETS)
def test_under_each_set_it_learns_stays_feasible_and_never_raises_its_batchs_loss(name, dtype):
    model, x, y = regression(3, 6, 6, 2, samples=320, dtype=dtype)
    project, weight = SETS[name], model[2].weight
    optimizer = LMMM(
        model.named_parameters(), projection={"2.weight": project}, solver="stochastic"
    )
    for a, b in batches(x, y, 32, 100):
        before = optimizer.step(lambda a=a, b=b: model(a) - b)
        after = 0.5 * (model(a) - b).square().sum().item()
        assert after == pytest.approx(optimizer.last_step.loss, rel=1e-5)
        assert optimizer.last_step.loss <= before
        if project:
            distance = (project(weight.detach()) - weight).abs().max()
            assert distance <= 100 * torch.finfo(dtype).eps * (name not in ("box", "non-negative"))
    assert (model(x) - y).square().mean() < 0.6 * y.var()


@pytest.mark.slow
@given(st.integers(0, 99), st.integers(1, 9), st.floats(0.1, 300), st.sampled_from(list(SETS)))
def test_no_rate_or_batch_size_breaks_a_promise(seed, size, rate, name):
    torch.manual_seed(seed)
    model, x, y = regression(3, 6, 6, 2)
    project = SETS[name] or torch.clone
    optimizer = LMMM(
        model.named_parameters(), projection={"2.weight": project}, solver="stochastic", lr=rate
    )
    for a, b in batches(x, y, size, 6):
        before = optimizer.step(lambda a=a, b=b: model(a) - b)
        assert 0.5 * (model(a) - b).square().sum() <= before * (1 + 1e-12)
        torch.testing.assert_close(project(model[2].weight.detach()), model[2].weight.detach())


@pytest.mark.slow
def test_a_joint_set_holds_over_all_its_tensors():
    model, x, y = regression(3, 6, 6, 2, samples=320)
    optimizer = LMMM(model.parameters(), projection=lmmm.Joint(L2Ball(2.5)), solver="stochastic")
    for a, b in batches(x, y, 32, 150):
        optimizer.step(lambda a=a, b=b: model(a) - b)
        assert flat(model.parameters()).norm() <= 2.5 + 1e-12
    assert (model(x) - y).square().mean() < 0.25 * y.var()


@pytest.mark.slow
@pytest.mark.parametrize("projection", [None, NonNegative(), lmmm.Sphere(dim=1)])
@pytest.mark.parametrize("saved_at", [1, 5, 20])
def test_it_resumes_bit_for_bit(projection, saved_at):
    model, optimizer, x, y = stateful(projection=projection, l2_penalty=0.01)
    data = batches(x, y, 32, 40)
    train(model, optimizer, data[:saved_at])
    torch.save((model.state_dict(), optimizer.state_dict()), file := io.BytesIO())
    random, pickled = torch.get_rng_state(), pickle.dumps((model, optimizer))
    train(model, optimizer, data[saved_at:])
    expected = everything(model, optimizer)

    loaded = stateful(projection=projection)[:2]
    for part, state in zip(loaded, torch.load(io.BytesIO(file.getvalue())), strict=True):
        part.load_state_dict(state)
    for resumed in loaded, pickle.loads(pickled):
        torch.set_rng_state(random)
        train(*resumed, data[saved_at:])
        assert everything(*resumed) == expected


def test_a_checkpoint_follows_the_parameters_to_another_dtype():
    model, optimizer, x, y = stateful(torch.float32)
    train(model, optimizer, batches(x, y, 32, 10))
    wide, resumed, x, y = stateful()
    wide.load_state_dict(model.state_dict())
    resumed.load_state_dict(optimizer.state_dict())
    assert all(record.accepted for record in train(wide, resumed, batches(x, y, 32, 3)))
    assert resumed.state_dict()["lmmm"]["state"]["evidence"]["stochastic_steps"] == 13


@pytest.mark.slow
@pytest.mark.parametrize(
    "projection", [None, lambda w: w / torch.linalg.svdvals(w)[0].clamp(min=1)]
)
@pytest.mark.parametrize("steps", [0, 3, 10])
@pytest.mark.parametrize("value", [torch.nan, torch.inf])
def test_a_batch_that_is_not_finite_is_refused_and_nothing_is_lost(projection, steps, value):
    model, optimizer, x, y = stateful(projection=projection)
    train(model, optimizer, batches(x, y, 32, steps))
    before, bad = everything(model, optimizer), x[:32].index_fill(0, torch.tensor(3), value)
    with pytest.raises(ValueError, match="entries are NaN or infinite"):
        optimizer.step(lambda: model(bad) - y[:32])
    assert everything(model, optimizer) == before
    assert train(model, optimizer, [(x[:32], y[:32])])[0].accepted


def test_so_is_a_finite_residual_whose_gradient_is_not():
    model, x, y = regression(3, 6, 2)
    optimizer = LMMM(model.parameters(), solver="stochastic")
    train(model, optimizer, batches(x, y, 8, 3))
    before, x[0] = everything(model, optimizer), torch.nan
    with pytest.raises(ValueError, match="gradient on this batch is NaN"):
        optimizer.step(lambda: (model(x) - y)[1:])
    assert everything(model, optimizer) == before


def test_a_parameter_or_a_projection_that_gives_nan_is_named():
    is_broken = []
    model, optimizer, x, y = stateful(projection=lambda w: w * torch.nan if is_broken else w)
    train(model, optimizer, batches(x, y, 32, 10))
    is_broken.append(True)
    with pytest.raises(ValueError, match="'2.weight', the projection of group 0 returned NaN"):
        optimizer.step(lambda: model(x) - y)
    model[0].bias.data[0] = torch.nan
    with pytest.raises(ValueError, match="'0.bias' holds NaN"):
        optimizer.step(lambda: model(x) - y)


@pytest.mark.parametrize("solver", ["stochastic", "auto"])
def test_generators_and_buffers_are_as_after_one_call(solver):
    model, x, y = regression(3, 60, 60, 20, samples=320)
    model.insert(2, nn.Sequential(nn.BatchNorm1d(60).double(), nn.Dropout(0.1)))
    optimizer = LMMM(model.parameters(), solver=solver)
    for a, b in batches(x, y, 32, 10):
        twin, random = copy.deepcopy(model), torch.get_rng_state()
        loss = optimizer.step(lambda a=a, b=b: model(a) - b)
        after = torch.get_rng_state()
        torch.set_rng_state(random)
        assert 0.5 * (twin(a) - b).square().sum().item() == pytest.approx(loss.item())
        assert torch.equal(torch.get_rng_state(), after)
        assert torch.equal(flat(twin.buffers()), flat(model.buffers()))
    assert optimizer.last_step.solver == "stochastic"
    assert all(parameter.grad is None for parameter in model.parameters())


def test_ctrl_c_at_any_moment_leaves_a_whole_step():
    model, optimizer, x, y = stateful(projection=NonNegative())
    model[4][1].p, ctrl_c = 0, functools.partial(signal.raise_signal, signal.SIGINT)
    train(model, optimizer, batches(x, y, 32, 2))
    start = copy.deepcopy((model.state_dict(), optimizer.state_dict()))
    outcomes = [everything(model, optimizer)]
    optimizer.step(lambda: model(x) - y)
    outcomes.append(everything(model, optimizer))
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        for number in itertools.count(0, 101):
            model.load_state_dict(start[0])
            optimizer.load_state_dict(start[1])
            if not at_line(number, ctrl_c, lambda: optimizer.step(lambda: model(x) - y)):
                break
            assert everything(model, optimizer) in outcomes
    finally:
        signal.signal(signal.SIGINT, previous)
    assert number > 1000


@pytest.mark.parametrize("penalty", [None, 0.3])
def test_row_blocks_take_the_step_of_their_concatenation(penalty):
    def run(parts):
        torch.manual_seed(0)
        model, x, y = regression(3, 6, 2, samples=320)
        options = {"projection": lmmm.Box(-0.5, 0.5), "l2_penalty": penalty, "solver": "stochastic"}
        optimizer = LMMM(model.parameters(), **options)
        for a, b in batches(x, y, 32, 20):
            pairs = zip(a.split(parts), b.split(parts), strict=True)
            loss = optimizer.step([lambda a=a, b=b: model(a) - b for a, b in pairs])
        return flat(model.parameters()), loss

    torch.testing.assert_close(run([20, 0, 12]), run([32]))


@pytest.mark.slow
@pytest.mark.parametrize("projection", [None, NonNegative()])
def test_it_finds_the_penalised_and_bounded_optimum_that_scipy_finds(projection):
    from scipy.optimize import lsq_linear

    x = torch.randn(640, 5, dtype=torch.float64) + 1
    y = x @ torch.tensor([1, -0.5, 0.3, 0, 0.8]).double() + 0.1 * torch.randn(640)
    w = torch.zeros(1, 5, dtype=torch.float64, requires_grad=True)
    optimizer = LMMM([w], projection=projection, l2_penalty=20, solver="stochastic")
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 400)
    for a, b in batches(x, y, 64, 400):
        optimizer.step(lambda a=a, b=b: a @ w[0] - b)
        scheduler.step()
    rows, wanted = torch.cat([x, (10 * 20) ** 0.5 * torch.eye(5)]), torch.cat([y, torch.zeros(5)])
    best = lsq_linear(rows.numpy(), wanted.numpy(), (0 if projection else -torch.inf, torch.inf)).x
    assert w[0].tolist() == pytest.approx(best, abs=0.02)
    objective = 0.5 * (a @ w[0] - b).square().sum() + 10 * w.square().sum()
    assert optimizer.last_step.loss == pytest.approx(objective.item())


@pytest.mark.parametrize("scale", [2.0**-30, 2.0**-8, 2.0**30])
def test_the_unit_of_the_residual_does_not_matter(scale):
    def run(factor):
        torch.manual_seed(0)
        model, x, y = regression(3, 6, 2, samples=320, dtype=torch.float32)
        optimizer = LMMM(model.parameters(), projection=lmmm.Box(-1, 1), solver="stochastic")
        for a, b in batches(x, y, 32, 12):
            optimizer.step(lambda a=a, b=b: factor * (model(a) - b))
        return flat(model.parameters())

    torch.testing.assert_close(run(scale), run(1), rtol=0, atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("odd", [lambda r: 1e6 * r, lambda r: 0 * r, lambda r: 1e-15 * r])
@pytest.mark.parametrize("at", [0, 7, 30])
def test_one_odd_batch_does_not_stall_the_others(odd, at):
    def run(change):
        torch.manual_seed(0)
        model, x, y = regression(3, 12, 2, samples=320, dtype=torch.float32)
        optimizer = LMMM(model.parameters(), solver="stochastic")
        for number, (a, b) in enumerate(batches(x, y, 32, 150)):
            wrap = change if number == at else torch.clone
            optimizer.step(lambda a=a, b=b, wrap=wrap: wrap(model(a) - b))
        return (model(x) - y).square().mean()

    assert run(odd) < 2 * run(torch.clone)


@pytest.mark.slow
@pytest.mark.parametrize("projection", [None, NonNegative(), L2Ball(1, dim=1), torch.triu])
@pytest.mark.parametrize(
    "loss", [lambda out, y: out - y, lambda out, y: losses.cross_entropy(out, y.argmax(1))]
)
def test_a_step_that_renews_no_factor_waits_once_unless_a_trial_fails(projection, loss):
    model, optimizer, x, y = stateful(torch.float32, projection=projection)
    waits = []
    for a, b in batches(x, y, 32, 31):
        with emulation.Accelerator() as device:
            optimizer.step(lambda a=a, b=b: loss(model(a), b))
        waits.append((device.waits.total(), optimizer.last_step.rejections))
    per_rejection = 3 if projection is torch.triu else 2  # A function's result is checked too.
    assert all(1 <= count <= 1 + per_rejection * rejections for count, rejections in waits[17:])
    assert max(count for count, _ in waits[17:]) <= 1 + per_rejection


@pytest.mark.parametrize("device", [emulation.mps, lambda: torch.device("meta")])
def test_it_needs_neither_float64_nor_the_default_device(device):
    def run(context):
        model, optimizer, x, y = stateful(torch.float32, projection=L2Ball(1))
        data, model[4][1].p = batches(x, y, 32, 5), 0
        with context():
            train(model, optimizer, data)
        return flat(model.parameters())

    torch.testing.assert_close(run(device), run(torch.enable_grad))
