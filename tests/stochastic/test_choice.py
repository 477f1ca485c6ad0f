"""When "auto" takes the stochastic step, and when it keeps the LM loop."""

import pytest
import torch
from torch import nn

from support import batches, flat, leaf, regression, train
from torch_lmmm import LMMM, losses


def wide(**options):
    """Too large for the dense solver to pay."""
    torch.manual_seed(0)
    model, x, y = regression(20, 60, 60, 20, samples=1300, dtype=torch.float32)
    return model, LMMM(model.parameters(), **options), x, y


def kinds(records):
    return "".join("s" if record.solver == "stochastic" else "L" for record in records)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "size", "expected"),
    [
        ({}, 64, "ssssss"),
        ({}, 300, "ssssss"),
        ({}, 325, "LLLLLL"),  # It has more residuals than the network has parameters.
        ({"minibatches": True}, 325, "LLLLLL"),
        ({"minibatches": True}, 64, "ssssss"),
        ({"weight_decay": 0.1}, 1000, "ssssss"),
        ({"minibatches": False}, 64, "LLLLLL"),
        ({"solver": "cg"}, 64, "LLLLLL"),
        ({}, 512, "LLLLLL"),
        ({}, 1000, "LLLLLL"),  # Every second batch has 300 samples.
        ({"minibatches": True}, 1000, "LLLLLL"),
        ({"solver": "stochastic"}, 1000, "ssssss"),
    ],
)
def test_new_samples_on_a_network(options, size, expected):
    model, optimizer, x, y = wide(**options)
    assert kinds(train(model, optimizer, batches(x, y, size, 6))) == expected


@pytest.mark.parametrize("minibatches", [None, True])
def test_where_the_dense_solver_pays_it_stays(minibatches):
    model, x, y = regression(3, 20, 1, samples=200)
    optimizer = LMMM(model.parameters(), minibatches=minibatches)
    assert {r.solver for r in train(model, optimizer, batches(x, y, 50, 6))} == {"direct"}


@pytest.mark.slow
@pytest.mark.parametrize(("width", "last"), [(30, "direct"), (40, "stochastic")])
def test_beyond_a_small_network_dense_steps_go_on_only_until_progress_slows(width, last):
    model, x, y = regression(3, width, width, 1, samples=4000)
    data = batches(x, y + torch.randn_like(y), 16, 110)
    records = train(model, LMMM(model.parameters()), data)
    assert [record.solver for record in records] == ["direct"] * 100 + [last] * 10


@pytest.mark.slow
@pytest.mark.parametrize(("size", "last"), [(325, "s"), (650, "L")])
def test_so_do_lm_steps_on_an_ample_batch_but_not_on_a_large_one(size, last):
    model, optimizer, x, y = wide(max_inner_iterations=1)
    records = train(model, optimizer, batches(x, y + torch.randn_like(y), size, 103))
    assert kinds(records) == "L" * 100 + last * 3


@pytest.mark.slow
def test_dense_steps_that_keep_gaining_go_on():
    model, x, y = regression(3, 40, 40, 1, samples=4000)
    optimizer = LMMM(model.parameters())
    for number, (a, b) in enumerate(batches(x, y + torch.randn_like(y), 16, 110)):
        optimizer.step(lambda a=a, b=b, n=number: 0.98**n * (model(a) - b))
    assert optimizer.last_step.solver == "direct"


def test_a_linear_model_is_no_network():
    model, x = nn.Linear(300, 50), torch.randn(400, 300)
    optimizer = LMMM(model.parameters(), minibatches=True)
    assert kinds(train(model, optimizer, batches(x, x[:, :50], 100, 4))) == "LLLL"


@pytest.mark.slow
def test_a_large_graph_starts_cheaply_and_a_fixed_objective_then_gets_lm_steps():
    model = nn.Sequential(nn.Conv1d(1, 16, 3), nn.Tanh(), nn.Conv1d(16, 1, 3))
    x, optimizer = torch.randn(16, 1, 10_000), LMMM(model.parameters(), max_inner_iterations=1)
    assert kinds(train(model, optimizer, [(x, x[..., 4:])] * 3)) == "sLL"


def test_after_its_first_step_a_fixed_objective_gets_the_steps_of_minimize():
    model, optimizer, x, y = wide()
    twin, other, *_ = wide()
    assert kinds(train(model, optimizer, [(x[:64], y[:64])])) == "s"
    twin.load_state_dict(model.state_dict())
    other.load_state_dict(optimizer.state_dict())
    assert kinds(train(model, optimizer, [(x[:64], y[:64])] * 4)) == "LLLL"
    other.minimize(lambda: twin(x[:64]) - y[:64], max_steps=4)
    assert torch.equal(flat(model.parameters()), flat(twin.parameters()))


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


def test_the_kind_of_step_follows_runs_and_not_single_changes():
    model, optimizer, x, y = wide()
    data = batches(x, y, 64, 10)
    order = [0, 0, 0, 1, 1, 2, 2, 3, 4, 5, 6, 6, 7, 7, 7, 7]
    assert kinds(train(model, optimizer, [data[i] for i in order])) == "sLLLLLLLssssssLL"


@pytest.mark.parametrize("penalty", [None, 0.1])
def test_batches_without_any_loss_are_no_fixed_objective(penalty):
    model, optimizer, x, y = wide(l2_penalty=penalty)
    records = train(model, optimizer, batches(x, y, 64, 3))
    records += train(lambda a: 0 * model(a), optimizer, batches(x, 0 * y, 64, 4))
    assert kinds(records) == "sssssss"


@pytest.mark.parametrize(
    ("rate", "order", "expected"),
    [(1, [0, 1, 1, 2, 3, 4], "ssssss"), (0.5, [0, 0, 1, 2, 3, 4], "sLLsss")],
)
def test_two_losses_that_agree_by_chance_do_not_end_the_stochastic_steps(rate, order, expected):
    model, optimizer, x, y = wide(lr=rate)
    data = batches(x, y, 64, 5)
    assert kinds(train(model, optimizer, [data[i] for i in order])) == expected


def test_a_checkpoint_of_the_first_step_resumes_into_the_same_steps():
    model, optimizer, x, y = wide()
    data = batches(x, y, 64, 4)
    train(model, optimizer, data[:1])
    twin, resumed, *_ = wide()
    twin.load_state_dict(model.state_dict())
    resumed.load_state_dict(optimizer.state_dict())
    assert kinds(train(model, optimizer, data[1:]) + train(twin, resumed, data[1:])) == "ssssss"
    assert torch.equal(flat(model.parameters()), flat(twin.parameters()))


def by_autograd(model, x):
    return torch.autograd.grad(model(x.requires_grad_()).sum(), x, create_graph=True)[0]


def by_reverse_mode(model, x):
    return torch.func.vmap(torch.func.grad(lambda point: model(point).sum()))(x)


def by_forward_mode(model, x):
    return torch.func.jvp(model, (x,), (torch.ones_like(x),))[1]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*torch.jit")
@pytest.mark.parametrize("derivative", [by_autograd, by_reverse_mode, by_forward_mode])
@pytest.mark.parametrize(("minibatches", "period"), [(None, 1), (True, 1), (None, 2)])
def test_a_pinn_that_resamples_keeps_the_lm_loop(derivative, minibatches, period):
    model, optimizer, x, y = wide(minibatches=minibatches)
    data = [pair for pair in batches(x, y, 300, 4 // period) for _ in range(period)]
    records = train(lambda a: derivative(model, a) + model(a), optimizer, data)
    assert {record.solver for record in records} == {"direct"}


def test_so_does_one_that_was_first_trained_on_data():
    model, optimizer, x, y = wide()
    records = train(model, optimizer, batches(x, y, 300, 3))
    records += train(lambda a: by_autograd(model, a), optimizer, batches(x, y, 300, 3))
    assert kinds(records) == "sssLLL"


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
    assert max(sum(count) for count in counts) <= 50
    assert set(counts[2:]) == {(2, 0, 1)}
