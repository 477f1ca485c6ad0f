"""Bad input gets a message that names the cause, and loses nothing."""

import itertools
import math
import random

import numpy as np
import pytest
import torch
from torch import nn
from torch.utils.checkpoint import checkpoint

from support import double, flat, leaf, regression
from torch_lmmm import (
    LMMM,
    Affine,
    Box,
    Halfspace,
    Intersection,
    Joint,
    L1Ball,
    L2Ball,
    NonNegative,
    NuclearBall,
    Polyhedron,
    Simplex,
    SpectralBall,
    least_squares,
)

GAPS = double(1, math.nan)


def with_backward(x):
    loss = x.square().sum()
    loss.backward()
    return loss


def clamps_in_place(x):
    with torch.no_grad():
        x.clamp_(max=0.5)
    return x - 3


def clips_gradient(x):
    y = 100 * x
    y.register_hook(lambda gradient: gradient.clamp(-0.1, 0.1))
    return y


@pytest.mark.parametrize(
    ("residual", "message"),
    [
        (lambda x: None, r"returned None.*lambda: model\(x\) - y"),
        (lambda x: x.detach().numpy(), "returned a ndarray"),
        (lambda x: (x, 1.0), "returned a float"),
        (lambda x: x.square().sum(), r"0-d.*Return the residual.*shape \(1,\)"),
        (with_backward, r"calls backward\(\).*Return the residual"),
        (lambda x: x.detach() - 1, "'x' only in a way that autograd cannot see"),
        (torch.no_grad()(lambda x: x - 1), "autograd cannot see.*no_grad"),
        (lambda x: leaf(1) * 2, "depends on none"),
        (lambda x: x[:0], "no entries"),
        (
            lambda x: ~GAPS.isnan() * (x - GAPS),
            "1 of the residual's 2 entries.*index with the mask",
        ),
        (lambda x: x / 0, "2 of the residual's 2 entries"),
        (lambda x: (GAPS.diag() @ x - 3)[:1], "respect to 'x' is NaN.*from Mv on.*Remove NaN"),
        (clips_gradient, "hook"),
        (lambda x: checkpoint(torch.sin, x, use_reentrant=True), "use_reentrant=False"),
        (lambda x: x - random.random(), "two different residuals"),
        (lambda x: x - np.random.rand(), "two different residuals"),
        (clamps_in_place, "changes the parameters in place"),
    ],
)
@pytest.mark.parametrize("minibatches", [None, False])
def test_a_closure_that_cannot_work(residual, message, minibatches):
    if minibatches is None and ("returned None" in message or "calls backward" in message):
        pytest.skip("where steps may be stochastic, such a closure is of torch's usual kind")
    x = leaf(-1, 2)
    optimizer = LMMM([("x", x)], projection=NonNegative(), minibatches=minibatches)
    with pytest.raises(ValueError, match=message):
        optimizer.step(lambda: residual(x))
    assert (x.tolist(), x.grad, optimizer.last_step) == ([-1, 2], None, None)
    assert optimizer.minimize(lambda: x - 3).success
    assert x.tolist() == pytest.approx([3, 3])


@pytest.mark.parametrize("arguments", [(), (None,), (torch.ones(2),), ([print, 3],)])
def test_no_closure(arguments):
    with pytest.raises(TypeError, match=r"needs a residual closure.*lambda: model\(x\) - y"):
        LMMM([leaf(1)], solver="cg").step(*arguments)


@pytest.mark.parametrize("hide", [torch.Tensor.detach, torch.Tensor.item, lambda b: b.data])
def test_a_parameter_that_autograd_cannot_see_is_named(hide):
    a, b, unused = leaf(1), leaf(1), leaf(1)
    optimizer = LMMM([("a", a), ("b", b), ("unused", unused)])
    optimizer.step(lambda: a + b - 5)
    with pytest.raises(ValueError, match="depends on 'b' only in a way that autograd cannot see"):
        optimizer.step(lambda: a + hide(b) - 5)


def test_a_result_from_outside_the_closure_is_refused():
    model, x, y = regression(3, 4, 1)
    optimizer, features = LMMM(model.named_parameters()), model[:2](x)
    for closure in (lambda: features - y, lambda: model[2](features) - y):
        with pytest.raises(
            ValueError, match=r"outside the closure, by Tanh .which follows '0.weight'"
        ):
            optimizer.step(closure)


@pytest.mark.slow
@pytest.mark.parametrize("error", [RuntimeError, KeyboardInterrupt])
@pytest.mark.parametrize("stateful", [False, True])
@pytest.mark.parametrize("failing_call", range(9))
def test_an_exception_at_any_call_propagates_and_changes_nothing(error, stateful, failing_call):
    def run(fail_at):
        torch.manual_seed(0)
        model, x, y = regression(3, 6, 2)
        if stateful:
            model.insert(1, nn.BatchNorm1d(6, dtype=torch.float64)).insert(2, nn.Dropout(0.1))
        optimizer = LMMM(model.parameters(), solver="cg", initial_damping_factor=1e-6)
        calls, steps, failures = itertools.count(), 0, 0

        def closure():
            residual = model(x) - y
            if next(calls) == fail_at:
                raise error
            return residual

        while steps < 5:
            try:
                optimizer.step(closure)
                steps += 1
            except error:
                failures += 1
        return failures, flat(model.state_dict().values())

    failures, values = run(failing_call)
    assert failures == 1
    assert torch.equal(values, run(None)[1])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"lr": -0.1}, "lr.*-0.1"),
        ({"weight_decay": -0.1}, "weight_decay.*-0.1"),
        ({"projecton": None}, "projecton=None.*'projection'"),
        ({"solver": "newton"}, "solver.*'newton'"),
        ({"projection": NonNegative}, "projection of group 0"),
        (
            {"projection": Box(torch.zeros(3))},
            r"tensor 0 of group 0: lower has shape \(3,\).*\(2,\)",
        ),
        ({"projection": L1Ball(1, dim=1)}, "group 0.*no dim 1"),
        ({"process_group": "world"}, "process_group.*'world'"),
        ({"initial_damping_factor": math.nan}, "initial_damping_factor.*nan"),
        ({"damping_increase": 1}, "damping_increase.*above 1.*got 1"),
        ({"damping_decrease": 2}, "damping_decrease.*got 2"),
        ({"minibatches": "yes"}, "minibatches.*False.*'yes'"),
        ({"max_inner_iterations": 0}, "max_inner_iterations.*got 0"),
        ({"inner_tolerance": "tight"}, "inner_tolerance.*'tight'"),
    ],
)
@pytest.mark.parametrize("make", [LMMM, LMMM.paper])
def test_a_bad_option(make, arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make([leaf(1, 2)], **arguments)


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        ({"lr": -0.1}, "lr of group 1.*-0.1"),
        ({"projektion": None}, "projektion.*'projection'"),
        ({"projection": 3}, "group 1.*got 3"),
    ],
)
def test_a_bad_group_is_not_added(extra, message):
    optimizer = LMMM([leaf(1)])
    with pytest.raises((TypeError, ValueError), match=message):
        optimizer.add_param_group({"params": [leaf(2)], **extra})
    assert len(optimizer.param_groups) == 1


@pytest.mark.parametrize(
    ("projection", "message"),
    [
        (lambda t: t[:1], "shape"),
        (lambda t: None, "None"),
        (lambda t: t * math.nan, "NaN"),
        (lambda t: torch.where(t > 2.5, math.nan, t), "NaN"),
        (lambda t: t / 2, "not idempotent"),
    ],
)
def test_a_function_that_is_no_projection(projection, message):
    a, b = leaf(1), leaf(1, 2)
    optimizer = LMMM([{"params": [a]}, {"params": [b], "projection": projection}])
    with pytest.raises(ValueError, match=f"projection of group 1.*{message}"):
        optimizer.step(lambda: a * b - 50)
    assert flat([a, b]).tolist() == [1, 1, 2]


@pytest.mark.parametrize("solver", ["cg", "direct"])
def test_a_solver_for_boxes_refuses_other_sets(solver):
    x = leaf(1)
    with pytest.raises(ValueError, match="only Box.*L2Ball.*'auto'"):
        LMMM([x], projection=L2Ball(1), solver=solver).step(lambda: x)


@pytest.mark.parametrize(
    ("second", "message"),
    [
        (lambda x: leaf(1, dtype=torch.float16), "float16.*supports.*float32"),
        (lambda x: leaf(1, dtype=torch.bfloat16), "bfloat16.*autocast"),
        (lambda x: torch.ones(1, device="meta", requires_grad=True), "meta.*one device"),
        (lambda x: leaf(math.nan), "tensor 1 of group 0 holds NaN"),
        (lambda x: x.detach().requires_grad_(), "same memory"),
        (lambda x: x.requires_grad_(False).clone(), "No parameter is trainable"),
    ],
)
def test_unsupported_parameters(second, message):
    x = leaf(1)
    with pytest.raises((TypeError, ValueError), match=message):
        LMMM([x, second(x)]).step(lambda: x - 2)
    assert x.item() == 1


@pytest.mark.parametrize(
    "wrap", [lambda r: r, lambda r: (r,), lambda r: {"data": r}, lambda r: {"data": [r]}]
)
def test_a_column_less_a_row_warns(wrap):
    model, x = nn.Linear(3, 1), torch.randn(6, 3)
    with pytest.warns(UserWarning, match=r"shapes \(6, 1\) and \(6,\)"):
        LMMM(model.parameters()).step(lambda: wrap(model(x) - x.sum(1)))


def test_pairwise_differences_within_a_model_do_not_warn():
    x, gaps = leaf(0, 1, 3), double(0, 2, 4)[:, None] - double(0, 2, 4)
    assert LMMM([x]).minimize(lambda: (x[:, None] - x) - gaps).loss < 1e-20


def test_a_batch_of_the_wrong_shape_does_not_change_the_route():
    model, x = nn.Linear(3, 1), torch.randn(6, 3)
    optimizer = LMMM(model.parameters())
    optimizer.step(lambda: model(x) - x[:, :1])
    with pytest.raises(RuntimeError, match="size"):
        optimizer.step(lambda: model(x) - x[:4, :1])
    optimizer.step(lambda: model(x) - x[:, 1:2])
    assert optimizer.last_step.differentiation == "func"


def test_a_set_that_does_not_fit_names_the_parameter():
    model = nn.Sequential(nn.Linear(3, 4))
    with pytest.raises(ValueError, match="'0.bias'.*needs a matrix"):
        LMMM(model.named_parameters(), projection=SpectralBall(1))
    optimizer = LMMM(model.named_parameters(), projection=lambda t: t[:1])
    with pytest.raises(ValueError, match="'0.weight'.*shape"):
        optimizer.step(lambda: model(torch.ones(3)))


def test_a_parameter_from_inference_mode_is_named():
    with torch.inference_mode():
        x = leaf(1)
        with pytest.raises(ValueError, match=r"'x' was made in inference mode.*mode\(False\)"):
            LMMM([("x", x)]).step(lambda: x - 2)
        with torch.inference_mode(False):
            x = leaf(1)
        assert LMMM([x]).minimize(lambda: x - 2).success


@pytest.mark.parametrize(
    "make",
    [
        lambda b: Box(upper=b),
        lambda b: Box(b[1:]),
        lambda b: Box(upper=b.detach()),
        lambda b: Halfspace(b, 1),
        lambda b: Joint(Intersection(NonNegative(), Polyhedron(torch.eye(2), upper=b))),
    ],
)
def test_a_set_made_of_a_trained_parameter_is_refused(make):
    a, b = leaf(0, 0), leaf(1, 1)
    optimizer = LMMM([{"params": [("a", a)], "projection": make(b)}, {"params": [("b", b)]}])
    with pytest.raises(ValueError, match="is 'b', which is being trained.*Joint"):
        optimizer.step(lambda: (a - 0.9, b + 1))
    assert flat([a, b]).tolist() == [0, 0, 1, 1]


@pytest.mark.parametrize(
    "make",
    [
        lambda b: Box(upper=2 * b),
        lambda b: L2Ball(b[0]),
        lambda b: Simplex(b[0]),
        lambda b: Affine(torch.ones(1, 2), b.sum()),
    ],
)
def test_a_set_whose_data_require_a_gradient_warns(make):
    a, b = leaf(0, 0), leaf(1, 1)
    with pytest.warns(UserWarning, match=r"requires grad.*\.detach\(\)"):
        LMMM([a], projection=make(b)).step(lambda: a - 3)
    LMMM([a], projection=make(b.detach())).step(lambda: a - 3)


@pytest.mark.slow
@pytest.mark.parametrize("layer", [nn.Conv1d, nn.Conv2d, nn.ConvTranspose2d])
@pytest.mark.parametrize(
    "ball", [SpectralBall(1), NuclearBall(1), Intersection(SpectralBall(1), Box(-9, 9))]
)
def test_a_matrix_ball_on_a_convolution_warns_and_its_remedy_bounds_the_layer(layer, ball):
    conv = layer(4, 4, 2, groups=2, bias=False)
    x = torch.randn(3, 4, *[4] * (conv.weight.ndim - 2))
    with pytest.warns(UserWarning, match=r"'weight' is a convolution's.*w.flatten\(1\)"):
        LMMM(conv.named_parameters(), projection=ball).step(lambda: conv(x) - 20)
    optimizer = LMMM(conv.parameters(), projection=lambda w: ball(w.flatten(1)).view_as(w))
    optimizer.step(lambda: conv(x) - 20)
    assert torch.linalg.matrix_norm(conv.weight.flatten(1), 2) < 1 + 1e-5


@pytest.mark.slow
@pytest.mark.parametrize(
    "normed", [nn.utils.parametrizations.spectral_norm, nn.utils.spectral_norm]
)
def test_a_loss_that_rises_under_spectral_norm_warns_once(normed):
    model, x, y = regression(10, 16, 5)
    model[0], model[2] = normed(model[0]), normed(model[2])
    with pytest.warns(RuntimeWarning, match="changes a buffer.*SpectralBall") as caught:
        LMMM(model.parameters()).minimize(lambda: model(x) - 3 * y, max_steps=20)
    assert len(caught) == 1


def test_a_projection_function_that_follows_a_trained_parameter_does_not_converge():
    a, b = leaf(0, 0), leaf(1, 1)

    def fit(projection):
        named = [("a", a), ("b", b)]
        return LMMM(named, projection={"a": projection}).minimize(lambda: (a - 0.9, b - 0.4))

    with pytest.raises(ValueError, match="uses 'b', which is being trained"):
        fit(lambda t: t.minimum(b))
    result = fit(lambda t: t.minimum(b.detach()))
    assert result.status == "stalled" and "the set of 'a' has moved" in result.message


@pytest.mark.parametrize("where", ["backward", "batch"])
def test_the_cpus_allocator_is_not_blamed_on_the_closure(where):
    def exhaust(*_):
        torch.empty(2**60, dtype=torch.uint8)

    def residual(x):
        y = x - 1
        if where == "backward" and y.requires_grad:
            y.register_hook(exhaust)
        if where == "batch" and torch._C._functorch.is_batchedtensor(y):
            exhaust()
        return y

    with pytest.raises(RuntimeError, match="allocate memory|not enough memory"):
        least_squares(residual, torch.zeros(2, 2), in_dims=0 if where == "batch" else None)


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["auto", "cg", "stochastic"])
def test_a_recurrent_state_that_the_closure_carries_is_named(solver):
    rnn, last = torch.nn.GRU(1, 8), torch.nn.Linear(8, 1)
    wave = torch.sin(0.3 * torch.arange(601.0))[:, None]

    def train(key):
        optimizer, state = LMMM([*rnn.parameters(), *last.parameters()], solver=solver), {}
        for start in range(0, 600, 20):

            def closure(start=start):
                out, h = rnn(wave[start : start + 20], state["h"] if start else torch.zeros(1, 8))
                state[key] = h.detach()
                return last(out) - wave[start + 1 : start + 21]

            optimizer.step(closure)
            state["h"] = state[key]

    train("next")
    with pytest.warns(RuntimeWarning, match="carries state.*after step") as caught:
        train("h")
    assert len(caught) == 1
