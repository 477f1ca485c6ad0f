"""`least_squares` on one fit, and what it says to bad input."""

import math

import pytest
import torch
from torch.autograd import forward_ad

from support import double, rosenbrock
from torch_lmmm import LMMM, Box, L2Ball, Simplex, least_squares

DATA, START = torch.arange(15.0).view(5, 3), torch.zeros(3)


def difference(x, y):
    return x - y


@pytest.mark.slow
def test_a_single_fit_is_the_optimizers():
    start = double(-1.2, 1)
    fit, x = least_squares(rosenbrock, start, projection=L2Ball(1)), start.clone().requires_grad_()
    result = LMMM([x], projection=L2Ball(1)).minimize(lambda: rosenbrock(x))
    assert torch.equal(fit.x, x) and fit.loss == result.loss and fit.status == "converged"
    assert fit.success and fit.steps == sum(record.accepted for record in result.history)
    assert fit.loss.shape == fit.success.shape == fit.steps.shape == ()
    assert start.tolist() == [-1.2, 1] and not fit.x.requires_grad


def test_a_single_fit_has_the_limits_and_the_errors_of_the_optimizer():
    fit = least_squares(rosenbrock, double(-1.2, 1), max_steps=2)
    assert (fit.status, int(fit.steps), bool(fit.success)) == ("max_steps", 2, False)
    with pytest.raises(ValueError, match="NaN or infinite"):
        least_squares(difference, START, (DATA[0] * math.nan,))


def test_a_covariance_of_data_that_have_changed_is_refused():
    y = DATA[1].clone()
    fit = least_squares(lambda x: x - y, torch.zeros(1))
    assert float(fit.covariance()) == pytest.approx(1 / 3)
    y *= 2
    with pytest.raises(RuntimeError, match="have changed"):
        fit.covariance()


@pytest.mark.parametrize(
    ("changes", "error", "words"),
    [
        ({"fn": DATA}, TypeError, "fn must be a function"),
        ({"x0": [0.0]}, TypeError, "x0 must be one float32.*list"),
        ({"x0": torch.tensor([1, 2])}, TypeError, "torch.int64"),
        ({"x0": torch.zeros(0)}, ValueError, "no entries to fit"),
        ({"args": DATA}, TypeError, r"write \(y,\)"),
        ({"in_dims": (0,)}, ValueError, "each of the 2 entries"),
        ({"in_dims": (None, True)}, ValueError, "in_dims must be an int"),
        ({"in_dims": (None, None)}, ValueError, "no in_dims for a single fit"),
        ({"in_dims": (None, 2)}, ValueError, r"2 for an argument of shape \(5, 3\)"),
        ({"in_dims": 0}, ValueError, r"got \[3, 5\]"),
        ({"args": (DATA.numpy(),)}, ValueError, "ndarray"),
        ({"projection": Box}, TypeError, "must be a set"),
        ({"projection": L2Ball(1)}, ValueError, r"got L2Ball\(.*without in_dims"),
        ({"projection": Box(torch.zeros(5))}, ValueError, r"\(5,\), which does not broadcast"),
        ({"max_steps": -1}, ValueError, "max_steps"),
        ({"tol": "tight"}, TypeError, "tol"),
        ({"progress": "yes"}, TypeError, "progress"),
        ({"fn": lambda x, y: (x - y).sum()}, ValueError, "looks like a loss"),
        ({"fn": lambda x, y: x.detach() - y}, ValueError, "does not depend on x"),
        ({"fn": lambda x, y: (x - y)[:0]}, ValueError, "no entries"),
        ({"fn": lambda x, y: x[:2] - y}, RuntimeError, "^The size of tensor"),
    ],
)
def test_bad_input_is_named(changes, error, words):
    arguments = {"fn": difference, "x0": START, "args": (DATA,), "in_dims": (None, 0)}
    with pytest.raises(error, match=words):
        least_squares(**arguments | changes)


def filled(x, y):
    residual = torch.zeros(3)
    residual[:] = x - y
    return residual


@pytest.mark.parametrize(
    "fn",
    [
        lambda x, y: x - y if y[0] > 0 else x,
        lambda x, y: x - y[0].item(),
        lambda x, y: (x - y)[y > 0],
        lambda x, y: x - y + torch.randn(3),
        filled,
    ],
)
def test_what_vmap_refuses_gets_the_remedy_and_leaves_no_trace(fn):
    state = torch.get_rng_state()
    with pytest.raises(ValueError, match="torch.vmap refuses it.*torch.where.*without in_dims"):
        least_squares(fn, START, (DATA,), in_dims=(None, 0))
    assert torch.equal(torch.get_rng_state(), state) and torch.is_grad_enabled()


@pytest.mark.parametrize("in_dims", [None, (None, 0)])
def test_a_total_that_wants_a_gradient_is_refused(in_dims):
    simplex = Simplex(torch.ones((), requires_grad=True))
    with pytest.raises(ValueError, match="total of Simplex requires grad"):
        least_squares(difference, START, (DATA,), projection=simplex, in_dims=in_dims)


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
@pytest.mark.parametrize("in_dims", [None, (None, 0, None)])
def test_it_runs_where_gradients_are_off(mode, in_dims):
    with mode():
        arguments = DATA.clone().requires_grad_(), torch.full((3,), 2.0)
        fit = least_squares(lambda x, y, w: w * x - y, START + 0, arguments, in_dims=in_dims)
    assert torch.allclose(fit.x, (DATA if in_dims else DATA.mean(0)) / 2)
    assert not fit.x.requires_grad


def test_forward_mode_and_torch_func_are_refused():
    def answer(y):
        return least_squares(difference, START, (y,)).x.sum()

    with pytest.raises(RuntimeError, match="neither under torch.func"):
        torch.func.grad(answer)(DATA)
    with forward_ad.dual_level(), pytest.raises(RuntimeError, match="nor in forward mode"):
        answer(forward_ad.make_dual(DATA, DATA))


def test_looking_for_gradients_leaves_buffers_and_the_random_stream_alone():
    def run():
        torch.manual_seed(0)
        norm = torch.nn.BatchNorm1d(3, affine=False)
        least_squares(lambda x: x - norm(DATA) + 0 * torch.randn(3), START, max_steps=2)
        return int(norm.num_batches_tracked), torch.rand(1)

    assert run() == torch.no_grad()(run)()
