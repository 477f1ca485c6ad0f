"""Which kind of step a loop gets: LM on the same samples, and on new ones only while it pays."""

import copy
import io

import pytest
import torch
from torch import nn

from support import batches, flat, leaf, regression, train
from torch_lmmm import LMMM, Box, losses


def wide(**options):
    """Too large for an LM step to be cheap."""
    torch.manual_seed(0)
    model, x, y = regression(20, 60, 60, 20, samples=1300, dtype=torch.float32)
    return model, LMMM(model.parameters(), **options), x, y


def narrow(noise=0.0, **options):
    torch.manual_seed(0)
    model, x, y = regression(3, 20, 1, samples=4000)
    return model, LMMM(model.parameters(), **options), x, y + noise * torch.randn_like(y)


def kinds(records):
    return "".join("s" if record.solver == "stochastic" else "L" for record in records)


def steps(optimizer, closures):
    return kinds((optimizer.step(closure), optimizer.last_step)[1] for closure in closures)


def error(model, x, y):
    return (model(x) - y).square().mean().item()


@pytest.mark.parametrize("size", [16, 325, 512, 1000])
@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, "ssssss"),
        ({"minibatches": True}, "ssssss"),
        ({"minibatches": False, "max_inner_iterations": 1}, "LLLLLL"),
        ({"solver": "cg", "max_inner_iterations": 1}, "LLLLLL"),
    ],
)
def test_the_size_of_a_batch_decides_nothing(options, size, expected):
    model, optimizer, x, y = wide(**options)
    assert kinds(train(model, optimizer, batches(x, y, size, 6))) == expected


@pytest.mark.parametrize("minibatches", [None, True])
def test_lm_steps_take_over_where_their_gain_carries_over(minibatches):
    model, optimizer, x, y = narrow(minibatches=minibatches)
    assert kinds(train(model, optimizer, batches(x, y, 200, 20))) == "ss" + "L" * 18
    assert error(model, x, y) < 0.01 * y.var()


@pytest.mark.slow
def test_and_they_end_once_they_only_fit_the_noise():
    model, optimizer, x, y = narrow(noise=0.3)
    found = kinds(train(model, optimizer, batches(x, y, 100, 250)))
    assert "LLL" in found[:20] and found[-100:] == "s" * 100
    assert error(model, x, y) < 1.15 * 0.3**2


def test_a_tried_lm_step_leaves_no_trace():
    runs = [narrow(noise=3, solver=solver) for solver in ("auto", "stochastic")]
    data, tails = batches(*runs[0][2:], 8, 20), []
    for model, optimizer, *_ in runs:
        layers = nn.Sequential(nn.BatchNorm1d(3, affine=False).double(), nn.Dropout(0.1), model)
        torch.manual_seed(1)
        train(layers, optimizer, data[:2])
        evidence = optimizer.state_dict()["lmmm"]["state"]["evidence"]
        assert (evidence["trial"] is not None) == (model is runs[0][0])
        assert kinds(train(layers, optimizer, data[2:])) == "s" * 18
        tails.append(flat([*layers.state_dict().values(), torch.rand(3)]))
    assert torch.equal(*tails)


def test_weight_decay_rules_lm_steps_out():
    model, optimizer, x, y = narrow(weight_decay=0.1)
    assert kinds(train(model, optimizer, batches(x, y, 200, 8))) == "s" * 8


def test_and_raises_only_if_the_objective_is_fixed_from_the_start():
    model, optimizer, x, y = narrow(weight_decay=0.1)
    data = [(x[:99] + 0.01 * torch.randn(99, 3), y[:99]) for _ in range(4)]
    assert kinds(train(model, optimizer, data + data[-1:] * 4)) == "s" * 8
    with pytest.raises(ValueError, match="weight_decay=0.1 is for stochastic"):
        train(model, LMMM(model.parameters(), weight_decay=0.1), data[:1] * 2)


def test_a_converged_fit_keeps_its_lm_steps_while_a_weight_moves():
    p, t = leaf(1, 1, dtype=torch.float32), torch.linspace(0, 2, 10)
    y = 2 * (-t).exp() + 0.01 * torch.randn(10)
    closures = [lambda n=n: (p[0] * (-p[1] * t).exp() - y, 1e-5 * 1.1**n * p) for n in range(40)]
    assert steps(LMMM([p]), closures) == "L" * 40


def test_a_model_without_second_derivatives_gets_no_trial():
    bag, optimizer = (bag := nn.EmbeddingBag(20, 5)), LMMM(bag.parameters())
    data = [(x, x[:, :5].float()) for x in torch.randint(20, (6, 500, 7))]
    assert kinds(train(bag, optimizer, data)) == "s" * 6


def test_a_few_parameters_start_with_an_lm_step_which_the_next_batch_can_take_back():
    model, x = nn.Linear(30, 1), torch.randn(3, 32, 30)
    data = [(a, model(a).detach() + torch.randn(32, 1)) for a in x]
    optimizer, start = LMMM(model.parameters()), flat(model.parameters())
    assert kinds(train(model, optimizer, data[:1])) == "L"
    assert (flat(model.parameters()) - start).norm() > 0.5
    assert kinds(train(model, optimizer, data[1:2])) == "s"
    assert (flat(model.parameters()) - start).norm() < 0.01


@pytest.mark.parametrize("change", ["edit", "set"])
def test_but_it_undoes_nothing_that_the_user_has_done_since(change):
    model, x = nn.Linear(30, 1), torch.randn(2, 32, 30)
    data = [(a, model(a).detach() + torch.randn(32, 1)) for a in x]
    optimizer = LMMM(model.parameters())
    train(model, optimizer, data[:1])
    if change == "edit":
        model.bias.data.fill_(7)
    else:
        optimizer.param_groups[0]["projection"] = Box(7, 8)
    train(model, optimizer, data[1:])
    assert model.bias.item() == pytest.approx(7, abs=0.01)


@pytest.mark.parametrize("size", [64, 512])
@pytest.mark.parametrize("make", [wide, narrow])
@pytest.mark.parametrize("solver", ["auto", "cg"])
def test_a_rate_holds_from_the_first_step(make, size, solver):
    model, _, x, y = make()
    groups = [{"params": model[0].parameters(), "lr": 0}, {"params": model[1:].parameters()}]
    before = flat(model[0].parameters()), error(model, x, y)
    train(model, LMMM(groups, solver=solver), batches(x, y, size, 6))
    assert torch.equal(flat(model[0].parameters()), before[0]) and error(model, x, y) < before[1]


def test_until_the_samples_are_known_to_be_the_same():
    runs = [narrow(lr=rate) for rate in (0.1, 1)]
    for model, optimizer, x, y in runs:
        assert kinds(train(model, optimizer, [(x[:99], y[:99])] * 12)) == "s" + "L" * 11
        assert error(model, x[:99], y[:99]) < 1e-4


def test_after_its_first_step_a_fixed_objective_gets_the_steps_of_minimize():
    model, optimizer, x, y = wide()
    twin, other, *_ = wide()
    assert kinds(train(model, optimizer, [(x[:64], y[:64])])) == "s"
    twin.load_state_dict(model.state_dict())
    other.load_state_dict(optimizer.state_dict())
    assert kinds(train(model, optimizer, [(x[:64], y[:64])] * 4)) == "LLLL"
    other.minimize(lambda: twin(x[:64]) - y[:64], max_steps=4)
    assert torch.equal(flat(model.parameters()), flat(twin.parameters()))


@pytest.mark.parametrize("rate", [1, 0.5])
@pytest.mark.parametrize(
    "residual",
    [
        lambda n, r: (1 + n / 10) * r,
        lambda n, r: (r[:, :10], 2.0**n * r[:, 10:]),
        lambda n, r: r + 0.01 * n,
        lambda n, r: 0.9**n * r[None],
    ],
)
def test_a_weight_or_a_multiplier_that_moves_makes_no_new_samples(residual, rate):
    model, optimizer, x, y = wide(lr=rate, max_inner_iterations=4)
    closures = [lambda n=n: residual(n, model(x[:64]) - y[:64]) for n in range(6)]
    assert steps(optimizer, closures) == "sLLLLL"


def test_nor_do_parameters_that_are_edited_or_frozen_in_turn():
    model, optimizer, x, y = wide(max_inner_iterations=4)
    found = []
    for number in range(6):
        model[0].requires_grad_(number % 2 == 0)
        found += train(model, optimizer, [(x[:64], y[:64])])
    model, optimizer, x, y = wide(max_inner_iterations=4)
    for _ in range(6):
        found += train(model, optimizer, [(x[:64], y[:64])])
        model[0].weight.data.mul_(0.99)
    assert kinds(found) == "sLLLLL" * 2


@pytest.mark.parametrize(
    "residual",
    [
        lambda model, x, y: model(x) - y - 1000,
        lambda model, x, y: losses.cross_entropy(model(x), torch.arange(len(x)) % 20),
        lambda model, x, y: (model(x) - y, 100 * model[0].weight),
        lambda model, x, y: model(torch.ones_like(x).cumsum(0).sin()) - y,
        lambda model, x, y: model(nn.functional.dropout(torch.ones_like(x), 0.001)) - 5,
    ],
    ids=["offset", "labels in order", "large fixed term", "fixed inputs", "dropout"],
)
def test_batches_that_have_much_in_common_are_still_new(residual):
    model, optimizer, x, y = wide()
    closures = [lambda a=a, b=b: residual(model, a, b) for a, b in batches(x, y, 200, 6)]
    assert steps(optimizer, closures) == "ssssss"


@pytest.mark.parametrize("first_rate", [0, 1])
def test_batches_that_a_zero_head_gives_one_loss_are_no_fixed_objective(first_rate):
    model, optimizer, x, y = wide()
    nn.init.zeros_(model[-1].weight), nn.init.zeros_(model[-1].bias)
    torch.optim.lr_scheduler.LambdaLR(optimizer, lambda _: first_rate)
    for a, b in batches(x, y.argmax(1), 64, 6):
        optimizer.step(lambda a=a, b=b: losses.cross_entropy(model(a), b))
        optimizer.param_groups[0]["lr"] += 0.01
        assert optimizer.last_step.solver == "stochastic"
    assert model[-1].weight.norm() < 1


@pytest.mark.parametrize("penalty", [None, 0.1])
def test_nor_are_batches_without_any_loss(penalty):
    model, optimizer, x, y = wide(l2_penalty=penalty)
    records = train(model, optimizer, batches(x, y, 64, 3))
    records += train(lambda a: 0 * model(a), optimizer, batches(x, 0 * y, 64, 4))
    assert kinds(records) == "sssssss"


@pytest.mark.parametrize(("minibatches", "last"), [(None, "LL"), (True, "ss")])
def test_in_mid_run_it_takes_two_repeats_to_make_a_fixed_objective(minibatches, last):
    model, optimizer, x, y = wide(minibatches=minibatches)
    data, order = batches(x, y, 64, 10), [0, 1, 2, 3, 4, 5, 5, 6, 7, 7, 7, 7]
    assert kinds(train(model, optimizer, [data[i] for i in order])) == "s" * 10 + last


@pytest.mark.parametrize("stop", [1, 2, 3, 5])
@pytest.mark.parametrize("is_fixed", [False, True])
def test_a_checkpoint_resumes_into_the_same_choices(stop, is_fixed):
    model, optimizer, x, y = narrow()
    data = [(x[:200], y[:200])] * 8 if is_fixed else batches(x, y, 200, 8)
    train(model, optimizer, data[:stop])
    twin = copy.deepcopy(model)
    torch.save(optimizer.state_dict(), file := io.BytesIO())
    (resumed := LMMM(twin.parameters())).load_state_dict(torch.load(io.BytesIO(file.getvalue())))
    assert kinds(train(model, optimizer, data[stop:])) == kinds(train(twin, resumed, data[stop:]))
    assert torch.equal(flat(model.parameters()), flat(twin.parameters()))


@pytest.mark.parametrize("step", [0, 1, 2, 3])
def test_an_error_in_any_of_a_steps_calls_loses_nothing(step):
    model, optimizer, x, y = narrow()
    data = batches(x, y, 200, 4)
    train(model, optimizer, data[:step])
    before = flat(model.parameters()).tolist(), repr(optimizer.state_dict())
    for failing in range(100):
        calls = iter(range(100))

        def fragile(inputs, calls=calls, failing=failing):
            if next(calls) == failing:
                raise OSError("no data")
            return model(inputs)

        try:
            train(fragile, optimizer, data[step : step + 1])
            break
        except OSError:
            assert (flat(model.parameters()).tolist(), repr(optimizer.state_dict())) == before
    assert 3 <= failing < 99


def by_autograd(model, x):
    return torch.autograd.grad(model(x.requires_grad_()).sum(), x, create_graph=True)[0]


def by_reverse_mode(model, x):
    return torch.func.vmap(torch.func.grad(lambda point: model(point).sum()))(x)


def by_forward_mode(model, x):
    return torch.func.jvp(model, (x,), (torch.ones_like(x),))[1]


@pytest.mark.slow
@pytest.mark.parametrize("derivative", [by_autograd, by_reverse_mode, by_forward_mode])
@pytest.mark.parametrize(("minibatches", "period"), [(None, 1), (True, 1), (None, 2)])
def test_a_pinn_that_resamples_gets_lm_steps_although_they_are_dear(
    derivative, minibatches, period
):
    model, optimizer, x, y = wide(minibatches=minibatches)
    data = [pair for pair in batches(x, y, 300, 4 // period) for _ in range(period)]
    records = train(lambda a: derivative(model, a) + model(a), optimizer, data)
    assert [record.solver for record in records[2:]] == ["direct"] * 2


@pytest.mark.slow
def test_so_does_one_that_was_first_trained_on_data():
    model, optimizer, x, y = wide()
    records = train(model, optimizer, batches(x, y, 300, 3))
    records += train(lambda a: by_autograd(model, a), optimizer, batches(x, y, 300, 4))
    assert kinds(records) == "sssssLL"


def test_a_derivative_through_attention_gets_kernels_that_have_a_second_one():
    layer, x = nn.Linear(8, 24), torch.randn(2, 1, 5, 8)

    def attend(a):
        return nn.functional.scaled_dot_product_attention(*layer(a).chunk(3, -1))

    optimizer = LMMM(layer.parameters(), solver="stochastic")
    before = optimizer.step(lambda: by_autograd(attend, x) - 1)
    assert optimizer.last_step.loss < before


def test_minimize_keeps_the_lm_loop_also_after_stochastic_steps():
    model, optimizer, x, y = wide(minibatches=True)
    assert kinds(train(model, optimizer, batches(x, y, 64, 3))) == "sss"
    history = optimizer.minimize(lambda: model(x[:64]) - y[:64], max_steps=3).history
    assert kinds(history) == "LLL"
    assert kinds(train(model, optimizer, batches(x, y, 64, 3))) == "sss"


def test_what_contradicts_the_stochastic_solver_is_refused():
    x = leaf(1)
    with pytest.raises(ValueError, match="solver='stochastic' cannot tell. Call step"):
        LMMM([x], solver="stochastic").minimize(lambda: x)
    with pytest.raises(ValueError, match="minibatches=False"):
        LMMM([x], solver="stochastic", minibatches=False)
    with pytest.raises(ValueError, match="solver must be one of"):
        LMMM.paper([x], solver="stochastic")


@pytest.mark.parametrize("minibatches", [None, True])
def test_the_passes_that_each_step_costs(minibatches):
    model, optimizer, x, y = wide(minibatches=minibatches)
    calls, counts = [], []
    model.register_forward_hook(lambda *_: calls.append(1))
    for pair in batches(x, y, 64, 20):
        (record,) = train(model, optimizer, [pair])
        counts.append((len(calls), record.jvps, record.vjps))
        calls.clear()
    assert max(sum(count) for count in counts) <= 8
    assert set(counts[5:15] + counts[17:]) == {(2, 0, 1)}
