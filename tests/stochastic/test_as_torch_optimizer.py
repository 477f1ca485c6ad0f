"""What torch's own tests, and the code around an optimizer, expect of one."""

import copy

import pytest
import torch
from torch import nn
from torch.nn import functional
from torch.optim import lr_scheduler

from support import batches, descend, flat, regression, train
from torch_lmmm import LMMM, Box, NonNegative

SCHEDULERS = [
    lambda o: lr_scheduler.StepLR(o, 10, 0.9),
    lambda o: lr_scheduler.LinearLR(o, 0.4, 0.8, 4),
    lambda o: lr_scheduler.OneCycleLR(o, 1, total_steps=21, cycle_momentum=False),
]


def quadratic(weight, bias):
    return (weight @ torch.ones(5, dtype=weight.dtype) + bias).abs().square().sum()


@pytest.mark.parametrize("schedule", SCHEDULERS)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.bfloat16, torch.complex64])
def test_the_loss_of_weights_that_are_not_contiguous_falls_within_20_steps(schedule, dtype):
    weight, bias = (nn.Parameter(torch.randn(*s, 2).to(dtype)[..., 0]) for s in [(10, 5), (10,)])
    optimizer = LMMM([{"params": [weight]}, {"params": [bias], "weight_decay": 0.01}])
    scheduler, first = schedule(optimizer), quadratic(weight, bias)
    for _ in range(20):
        optimizer.zero_grad()
        quadratic(weight, bias).backward()
        optimizer.step()
        scheduler.step()
    assert quadratic(weight, bias) < 0.8 * first


def test_a_kernel_with_its_channels_last_takes_the_same_steps():
    def run(layout):
        torch.manual_seed(0)
        model, x = nn.Conv2d(3, 4, 3).double().to(memory_format=layout), torch.randn(8, 3, 3, 3)
        optimizer = LMMM(model.named_parameters(), projection={"weight": Box(-0.1, 0.1)})
        descend(model, optimizer, [(x.double(), torch.ones(8, 4, 1, 1).double())] * 5)
        return model.weight

    torch.testing.assert_close(run(torch.channels_last), run(torch.contiguous_format))


@pytest.mark.filterwarnings("ignore:lr=1e-28 looks like")
@pytest.mark.parametrize("projection", [None, Box(-9, 9)])
def test_a_group_at_a_tiny_rate_stays_put_and_a_tensor_is_a_rate_too(projection):
    def run(rate):
        torch.manual_seed(0)
        weight, bias = nn.Parameter(torch.randn(10, 5)), nn.Parameter(torch.randn(10))
        groups, start = [{"params": [weight]}, {"params": [bias], "lr": 1e-28}], bias.clone()
        optimizer = LMMM(groups, lr=rate, projection=projection)
        for _ in range(20):
            optimizer.zero_grad()
            quadratic(weight, bias).backward()
            optimizer.step()
        assert torch.equal(bias, start)
        return weight

    assert torch.equal(run(torch.tensor([0.5])), run(0.5))


@pytest.mark.parametrize("result", [None, torch.tensor([1.0]), 3.0])
@pytest.mark.parametrize("state", ["frozen", "none", "zero"])
def test_a_closure_may_skip_backward(result, state):
    weight, calls = torch.ones(5, 1, requires_grad=state != "frozen"), []
    weight.grad = torch.zeros(5, 1) if state == "zero" else None
    optimizer = LMMM([{"params": [weight]}, {"params": []}])
    for _ in range(2):
        assert optimizer.step(lambda: calls.append(1) or result) is result
    assert optimizer.step() is None
    assert len(calls) == 2 and (weight == 1).all() and not optimizer.last_step.accepted


def stateful():
    torch.manual_seed(0)
    model, x, y = regression(3, 6, 2, samples=80)
    model.insert(2, nn.Sequential(nn.BatchNorm1d(6).double(), nn.Dropout(0.1)))
    return model, LMMM(model.parameters(), projection=Box(-2, 2)), batches(x, y, 16, 6)


@pytest.mark.parametrize("finish", [lambda loss: loss, torch.Tensor.detach, lambda _: None])
def test_the_usual_closure_is_called_once_and_gives_the_plain_loops_steps(finish):
    expected, *rest = stateful()
    descend(expected, *rest)
    (model, optimizer, data), results = stateful(), []
    for number, (x, y) in enumerate(data, 1):

        def closure(x=x, y=y):
            optimizer.zero_grad()
            (loss := functional.mse_loss(model(x), y)).backward()
            results.append(finish(loss))
            return results[-1]

        with torch.no_grad():
            assert optimizer.step(closure) is results[-1] and len(results) == number
    assert torch.equal(flat(model.state_dict().values()), flat(expected.state_dict().values()))


def test_a_closure_may_set_the_gradient_itself_or_return_a_finished_loss():
    x, y = (torch.ones(2, requires_grad=True) for _ in range(2))
    LMMM([x]).step(lambda: setattr(x, "grad", torch.autograd.grad(x.sum(), x)[0]))
    (loss := y.sum()).backward()
    assert LMMM([y]).step(lambda: loss) is loss
    assert torch.equal(x, y) and (x < 1).all()


def test_the_usual_closure_meets_a_feasible_start():
    x = torch.tensor([-1.0, 4.0], requires_grad=True)
    LMMM([x], projection=Box(1, 9)).step(lambda: x.log().sum().backward())
    assert x[0] == 1 and 1 < x[1] < 4


def test_a_closure_that_forgets_both_backward_and_return_is_told():
    x = torch.ones(2, requires_grad=True)
    with pytest.warns(UserWarning, match="left no gradient and returned no residual"):
        LMMM([x]).step(lambda: [x - 2][1:] or None)


def test_one_optimizer_takes_both_kinds_of_closure_in_turn():
    model, x, y = regression(3, 6, 2)
    optimizer, routes = LMMM(model.parameters(), solver="stochastic"), []
    for _ in range(3):
        train(model, optimizer, [(x, y)])
        routes.append(optimizer.last_step.differentiation)
        optimizer.step(lambda: functional.mse_loss(model(x), y).backward())
        routes.append(optimizer.last_step.differentiation)
    assert routes == ["autograd", "grad"] * 3


def test_one_wrapper_around_both_kinds_is_refused_once_at_each_change():
    w = torch.ones(2, requires_grad=True)
    optimizer = LMMM([w])

    def step(inner):
        optimizer.step(lambda: inner())

    step(lambda: w.sum().backward())
    for inner, message in (
        (lambda: w + 5, "now seems to"),
        (lambda: w.sum().backward(), "calls back"),
    ):
        before = w.detach().clone()
        with pytest.raises(ValueError, match=message):
            step(inner)
        assert torch.equal(w, before)
        step(inner)
        assert (w < before).all()


def test_a_loss_without_backward_is_refused_however_it_reaches_the_parameters():
    w = torch.ones(2, 3, requires_grad=True)
    with pytest.raises(ValueError, match="looks like a loss"):
        LMMM([w]).step(lambda: (torch.ones(3) @ w.T).sum())


def test_hooks_fire_once_and_a_copy_tracks_its_original():
    (model, optimizer, data), order = stateful(), []
    model[2][1].p = 0
    descend(model, optimizer, data[:3])
    twin, other = copy.deepcopy((model, optimizer))
    optimizer.register_step_pre_hook(lambda *_: order.append("pre"))
    optimizer.register_step_post_hook(lambda *_: order.append("post"))
    for pair in (model, optimizer), (twin, other):
        descend(*pair, data[3:])
    assert order == ["pre", "post"] * 3
    assert torch.equal(flat(model.parameters()), flat(twin.parameters()))
    assert all(optimizer.state[p] for p in model.parameters()) and "weight_decay" in repr(other)


def test_loading_leaves_its_input_alone():
    model, optimizer, data = stateful()
    descend(model, optimizer, data[:3])
    before = copy.deepcopy(saved := optimizer.state_dict())
    optimizer.load_state_dict(saved)
    descend(model, optimizer, data[3:])
    stacks = [
        d["lmmm"]["state"]["stochastic_state"]["cohorts"][0]["stacks"] for d in (saved, before)
    ]
    assert all(torch.equal(a["momentum"], b["momentum"]) for a, b in zip(*stacks, strict=True))


def test_a_graph_from_before_a_step_is_known_to_be_stale():
    x = torch.ones(2, requires_grad=True)
    (loss := x.square().sum()).backward(retain_graph=True)
    LMMM([x]).step()
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        loss.backward()


def test_a_group_may_hold_a_trainers_notes_but_no_misplaced_setting():
    x = torch.ones(1, requires_grad=True)
    assert LMMM([{"params": [x], "lr_scale": 0.5}]).param_groups[0]["lr_scale"] == 0.5
    for key, value in {
        "bounds": NonNegative(),
        "l2_penality": 1,
        "betas": (0, 0),
        "solver": "cg",
    }.items():
        with pytest.raises(ValueError, match=f"Unknown key in group 0: {key}="):
            LMMM([{"params": [x], key: value}])


@pytest.mark.parametrize("prefix", ["_orig_mod.", "module.", "module._orig_mod."])
def test_patterns_match_through_wrappers(prefix):
    weights = {f"{prefix}{name}": -torch.ones(1, requires_grad=False) for name in ("a.w", "b.w")}
    LMMM(
        [(n, w.requires_grad_()) for n, w in weights.items()], projection={"a.*": NonNegative()}
    ).step()
    assert flat(weights.values()).tolist() == [0, -1]


def test_a_submodule_that_is_really_called_module_keeps_its_own_name():
    weights = {name: (-torch.ones(1)).requires_grad_() for name in ("w", "module.w")}
    LMMM(list(weights.items()), projection={"w": NonNegative()}).step()
    assert flat(weights.values()).tolist() == [0, -1]


@pytest.mark.slow
@pytest.mark.parametrize("with_closure", [False, True])
def test_a_compiled_model_stays_compiled(with_closure):
    (model, x, y), graphs, runs = regression(3, 6, 2), [], []

    def backend(graph, _):
        graphs.append(graph)
        return lambda *inputs: runs.append(1) or graph(*inputs)

    compiled = torch.compile(model, backend=backend, fullgraph=True)
    optimizer = LMMM(compiled.named_parameters(), projection={"2.weight": NonNegative()})

    def closure():
        optimizer.zero_grad()
        functional.mse_loss(compiled(x), y).backward()

    for _ in range(10):
        optimizer.step(closure if with_closure else closure())
    # The one call that shows a closure's kind runs eagerly.
    assert (len(graphs), len(runs)) == (1, 10 - with_closure) and model[2].weight.min() == 0


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_a_grad_scaler_and_autocast_around_the_whole_step(dtype):
    model, x, y = regression(3, 16, 2, samples=320, dtype=torch.float32)
    optimizer, scaler = (
        LMMM(model.parameters(), projection=Box(-1, 1)),
        torch.GradScaler("cpu", 2.0**24),
    )
    for a, b in batches(x, y, 32, 100):
        optimizer.zero_grad()
        with torch.autocast("cpu", dtype):
            scaler.scale(functional.mse_loss(model(a), b)).backward()
            scaler.step(optimizer)
        scaler.update()
    assert functional.mse_loss(model(x), y) < 0.1 * y.var()
    assert (scaler.get_scale() < 2**24) == (dtype == torch.float16)
