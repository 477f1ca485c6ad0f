"""The contract of `torch.optim`."""

import copy
import pickle

import pytest
import torch

from support import double, flat, leaf, regression, rosenbrock
from torch_lmmm import LMMM, Box, Joint, L2Ball, NonNegative, Simplex, SpectralBall


def test_step_returns_the_loss_before_it_and_leaves_grad_alone(dtype):
    x, other = leaf(1, 2, dtype=dtype), leaf(3, dtype=dtype)
    x.grad = torch.ones_like(x)
    optimizer = LMMM([x])
    assert optimizer.last_step is None
    loss = optimizer.step(closure=lambda: x * other)
    assert (loss.item(), loss.ndim, loss.dtype) == (pytest.approx(22.5), 0, dtype)
    assert not loss.requires_grad
    assert optimizer.last_step.loss < 22.5
    assert optimizer.last_step.stationarity == pytest.approx(9 * 5**0.5)
    assert (x.grad.tolist(), other.grad, other.item()) == ([1, 1], None, 3)


def test_the_first_step_projects_the_start_and_the_constructor_does_not():
    x = leaf(-5)
    optimizer = LMMM([x], projection=NonNegative())
    assert x.item() == -5
    assert optimizer.step(lambda: x + 1).item() == 0.5
    assert (x.item(), optimizer.last_step.accepted) == (0, False)


def test_each_group_has_its_own_projection():
    a, b, c, d = (leaf(0, 0) for _ in range(4))
    groups = [{"params": [a, b]}, {"params": [c], "projection": None}]
    optimizer = LMMM(groups, projection=L2Ball(1))
    optimizer.add_param_group({"params": d, "projection": Box(upper=2)})
    assert optimizer.minimize(lambda: torch.stack([a, b, c, d]) - double(3, 4)).success
    assert flat([a, b, c, d]).tolist() == pytest.approx([0.6, 0.8, 0.6, 0.8, 3, 4, 2, 2])


def test_a_joint_set_spans_its_group():
    a, b = leaf(0), torch.zeros(1, 2, dtype=torch.float64, requires_grad=True)
    optimizer = LMMM([a, b], projection=Joint(Simplex()))
    assert optimizer.minimize(lambda: (a - 0.8, b - double(0.6, -0.2))).success
    assert flat([a, b]).tolist() == pytest.approx([0.6, 0.4, 0])


def test_a_projection_hook_holds_until_it_is_removed():
    x = leaf(0)
    optimizer = LMMM([x], projection=Box(upper=3))
    handle = optimizer.register_projection_hook(0, lambda t: t.clamp_(max=1))
    optimizer.minimize(lambda: x - 5)
    assert x.item() == pytest.approx(1)
    handle.remove()
    optimizer.minimize(lambda: x - 5)
    assert x.item() == 3


def test_bounds_that_change_between_steps_are_followed():
    x, upper = leaf(0), torch.ones(1)
    optimizer = LMMM([x], projection=Box(upper=upper))
    optimizer.minimize(lambda: x - 5)
    upper += 1
    optimizer.minimize(lambda: x - 5)
    assert x.item() == 2


@pytest.mark.parametrize("solver", ["auto", "cg"])
def test_parameters_frozen_thawed_and_added_mid_run(solver):
    model, x, y = regression(3, 5, 2)
    optimizer = LMMM(model[0].parameters(), solver=solver)

    def moved():
        before = [parameter.clone() for parameter in model.parameters()]
        optimizer.minimize(lambda: model(x) - y, max_steps=2)
        return [not torch.equal(a, b) for a, b in zip(before, model.parameters(), strict=True)]

    assert moved() == [True, True, False, False]
    optimizer.add_param_group({"params": model[2].parameters()})
    assert moved() == [True] * 4
    model[0].weight.requires_grad_(False)
    assert moved() == [False, True, True, True]
    model[0].weight.requires_grad_(True)
    assert moved() == [True] * 4


def test_a_model_that_changes_dtype_mid_run():
    model, x, y = regression(3, 5, 2, dtype=torch.float32)
    optimizer = LMMM(model.parameters(), solver="cg")
    first = optimizer.minimize(lambda: model(x) - y, max_steps=3)
    model.double()
    assert optimizer.minimize(lambda: model(x.double()) - y, max_steps=3).loss < first.loss


@pytest.mark.slow
@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_step_works_where_gradients_are_off(mode):
    x = leaf(-1.2, 1)
    optimizer = LMMM([x])
    with mode():
        for _ in range(60):
            optimizer.step(lambda: rosenbrock(x))
    assert x.tolist() == pytest.approx([1, 1])


def test_step_hooks_see_every_step():
    x, calls = leaf(-1.2, 1), []
    optimizer = LMMM([x])
    optimizer.register_step_pre_hook(lambda *_: calls.append("pre"))
    optimizer.register_step_post_hook(lambda *_: calls.append("post"))
    optimizer.step(lambda: rosenbrock(x))
    optimizer.minimize(lambda: rosenbrock(x), max_steps=2)
    assert calls == ["pre", "post"] * 3


@pytest.mark.parametrize("max_steps", [1, 30])
@pytest.mark.parametrize("by", ["hook", "subclass", "wrapper"])
def test_minimize_fits_and_reports_the_closure_that_reaches_step(by, max_steps):
    x = leaf(0, 0)

    class Replacing(LMMM):
        def step(self, closure):
            return super().step(lambda: x - 5)

    optimizer = (Replacing if by == "subclass" else LMMM)([x])
    if by == "hook":
        optimizer.register_step_pre_hook(lambda own, *_: ((own, lambda: x - 5), {}))
    if by == "wrapper":
        optimizer.step = lambda _: LMMM.step(optimizer, lambda: x - 5)
    result = optimizer.minimize(lambda: x - 1, max_steps=max_steps)
    assert x.tolist() == pytest.approx([5, 5], rel=1e-12 if result.success else 0.1)
    assert result.loss == pytest.approx(0.5 * (x - 5).square().sum().item())
    assert result.success == (max_steps == 30)


def test_a_graph_from_before_the_step_is_refused_as_with_other_optimizers():
    x = leaf(1)
    stale = x.square().sum()
    LMMM([x]).step(lambda: x - 3)
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        stale.backward()


@pytest.mark.slow
@pytest.mark.parametrize("clone", [copy.deepcopy, lambda both: pickle.loads(pickle.dumps(both))])
def test_a_copy_goes_on_in_lockstep(clone):
    model, x, y = regression(3, 5, 2)
    optimizer = LMMM(model.named_parameters(), solver="cg")
    optimizer.register_projection_hook(0, Box(-0.5, 0.5))
    optimizer.minimize(lambda: model(x) - y, max_steps=3)
    twin_model, twin = clone((model, optimizer))
    assert twin.last_step == optimizer.last_step
    for _ in range(3):
        optimizer.step(lambda: model(x) - y)
        twin.step(lambda: twin_model(x) - y)
    assert torch.equal(flat(model.parameters()), flat(twin_model.parameters()))
    twin.add_param_group({"params": [("extra", leaf(0))]})
    assert len(optimizer.param_groups) == 1


def settings():
    return (
        torch.get_num_threads(),
        torch.get_default_dtype(),
        torch.is_grad_enabled(),
        torch.backends.cuda.flash_sdp_enabled(),
        torch.backends.cuda.mem_efficient_sdp_enabled(),
        torch.backends.cudnn.enabled,
        torch._dynamo.eval_frame._stance.stance,
        len(torch.nn.modules.module._global_buffer_registration_hooks),
        torch.tensor(1e-40).mul(1).item(),
        torch.get_rng_state().tolist(),
    )


@pytest.mark.parametrize("solver", ["cg", "direct"])
def test_no_global_setting_changes_and_no_random_number_is_drawn(solver):
    model, x, y = regression(3, 5, 2)
    optimizer = LMMM(model.parameters(), solver=solver)
    before = settings()
    optimizer.minimize(lambda: model(x) - y, max_steps=5)
    with pytest.raises(ZeroDivisionError):
        optimizer.step(lambda: 1 / 0)
    assert settings() == before


@pytest.mark.slow
@pytest.mark.parametrize("projection", [L2Ball(1), Simplex(), SpectralBall(1)])
def test_a_step_that_is_not_accepted_leaves_every_bit(projection):
    x, target = torch.zeros(5, 5, requires_grad=True), torch.randn(5, 5)
    optimizer = LMMM([x], projection=projection)
    assert optimizer.minimize(lambda: x - target, callback=lambda _: False).success
    before = x.detach().clone()
    optimizer.step(lambda: x - target)
    assert not optimizer.last_step.accepted
    assert torch.equal(x, before)
