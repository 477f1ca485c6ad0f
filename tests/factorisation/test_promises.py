"""What every step promises, for the factorisation step and its hand-over to LM."""

import copy
import functools
import io
import itertools
import signal
import types

import pytest
import torch

import emulation
from support import at_line, factors, flat, solvers_of
from torch_lmmm import LMMM, L1Ball, NonNegative, Sphere, losses
from torch_lmmm.core import deadline
from torch_lmmm.factorisation.model import FactorModel
from torch_lmmm.factorisation.step import FactorisationStep
from torch_lmmm.factorisation.tuning import TUNED

OWN = "factorisation"


def problem(dtype=torch.float64, **options):
    torch.manual_seed(0)
    left, right, data = factors(dtype=dtype)
    options.setdefault("projection", NonNegative())
    optimizer = LMMM([("w", left), ("h", right)], **options)
    return [left, right], optimizer, lambda rows=...: left[rows] @ right - data[rows]


def everything(parameters, optimizer):
    return flat(parameters).tolist(), repr(optimizer.state_dict()), optimizer.last_step


@pytest.mark.slow
@pytest.mark.parametrize("wrap", [torch.clone, lambda r: losses.cauchy(r, 0.01), torch.sin])
def test_records_are_true_and_the_loss_falls_at_each_step(wrap, dtype):
    parameters, optimizer, closure = problem(dtype, l2_penalty=0.1, minibatches=False)

    def objective():
        return 0.5 * (wrap(closure()).square().sum() + 0.1 * flat(parameters).square().sum()).item()

    for _ in range(3):
        before, returned = objective(), optimizer.step(lambda: wrap(closure()))
        record = optimizer.last_step
        assert (record.solver, record.jvps, record.vjps) == (OWN, 0, record.evaluations)
        assert (returned.item(), record.loss) == pytest.approx((before, objective()), rel=1e-5)
        assert record.loss < before
    assert all(parameter.grad is None for parameter in parameters)


def test_each_update_gains_its_share_of_the_plain_steps_promise(monkeypatch):
    monkeypatch.setitem(vars(TUNED), "factor_gain_ratio", 0.4)
    promises, shares = [], []
    step, update = FactorModel.step, FactorisationStep._update

    def watched_step(*arguments):
        promises.append((found := step(*arguments)).predicted_reduction)
        return found

    def watched_update(self, *arguments, **options):
        before = self.loss
        if moved := update(self, *arguments, **options):
            shares.append((before - self.loss) / promises[-1])
        return moved

    monkeypatch.setattr(FactorModel, "step", watched_step)
    monkeypatch.setattr(FactorisationStep, "_update", watched_update)
    _, optimizer, closure = problem()
    result = optimizer.minimize(closure, max_steps=4)
    assert len(shares) > 40 and min(shares) >= 0.4
    assert sum(record.rejections for record in result.history) > 0


@pytest.mark.slow
@pytest.mark.parametrize("tol", [None, 1e-3])
def test_lm_steps_take_over_for_the_last_digits_and_the_convergence_check(tol):
    (left, right), optimizer, closure = problem(projection=None)
    result = optimizer.minimize(closure, tol=tol)
    gradient = flat(torch.autograd.grad(closure().square().sum() / 2, [left, right]))
    # Along the stiffest direction, so small a gradient changes the loss by its last digit.
    stiffness = max(torch.linalg.matrix_norm(factor, 2) for factor in (left, right)) ** 2
    resolved = (2 * stiffness * torch.finfo(left.dtype).eps * result.loss).sqrt()
    assert result.success and gradient.norm() <= (tol or resolved)
    assert solvers_of(result)[0] == OWN and (tol or solvers_of(result)[-1] == "cg")


def test_the_result_describes_the_returned_point_without_a_product(monkeypatch):
    parameters, optimizer, closure = problem(projection=None)
    monkeypatch.setattr(torch.func, "vjp", None)
    result = optimizer.minimize(closure, max_steps=1)
    gradient = flat(torch.autograd.grad(loss := closure().square().sum() / 2, parameters))
    assert (result.loss, result.stationarity) == pytest.approx(
        (loss.item(), gradient.norm().item())
    )


def test_minibatches_never_get_it_as_it_would_zero_the_other_rows():
    (left, _), optimizer, closure = problem(l2_penalty=0.1)
    for rows in torch.randperm(200).split(40):
        optimizer.step(functools.partial(closure, rows))
        assert optimizer.last_step.solver != OWN and left.sum(1).min() > 0.01


def test_a_loop_gets_it_from_its_second_step_and_again_after_new_data():
    (_, optimizer, closure), kinds = problem(), []
    for shift in [0, 0, 0, 0.3, 0.3, 0.3, 0.3]:
        optimizer.step(lambda shift=shift: closure() - shift)
        kinds.append(optimizer.last_step.solver)
    assert kinds == ["stochastic", OWN, OWN, "stochastic", OWN, OWN, OWN]


@pytest.mark.slow
@pytest.mark.parametrize("at", [1, 2, 10])
@pytest.mark.parametrize("projection", [NonNegative(), {"w": L1Ball(1, dim=1), "h": Sphere(dim=1)}])
def test_it_resumes_bit_for_bit(at, projection):
    parameters, optimizer, closure = problem(projection=projection)
    twins, resumed, twin_closure = problem(projection=projection)
    for _ in range(at):
        optimizer.step(closure)
    torch.save(optimizer.state_dict(), file := io.BytesIO())
    resumed.load_state_dict(torch.load(io.BytesIO(file.getvalue())))
    for twin, parameter in zip(twins, parameters, strict=True):
        twin.data.copy_(parameter)
    for _ in range(3):
        assert optimizer.step(closure) == resumed.step(twin_closure)
    assert torch.equal(flat(parameters), flat(twins))


def test_row_blocks_reach_the_loss_of_their_concatenation():
    _, optimizer, closure = problem(projection=None)
    blocks = [functools.partial(closure, rows) for rows in torch.arange(200).split([120, 0, 80])]
    found, (_, optimizer, closure) = (
        optimizer.minimize(blocks, max_steps=2),
        problem(projection=None),
    )
    assert solvers_of(found) == [OWN, OWN]
    assert found.loss == pytest.approx(optimizer.minimize(closure, max_steps=2).loss, rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("steps", [0, 2])
@pytest.mark.parametrize("fails_at", [1, 2, 6, None])
def test_a_closure_that_fails_or_gives_nan_loses_nothing(steps, fails_at):
    parameters, optimizer, closure = problem(minibatches=False)
    optimizer.minimize(closure, max_steps=steps)
    before, calls = everything(parameters, optimizer), itertools.count(1)

    def broken():
        if next(calls) == fails_at:
            raise KeyError
        return closure() * (1 if fails_at else torch.nan)

    with pytest.raises(KeyError if fails_at else ValueError):
        optimizer.step(broken)
    assert everything(parameters, optimizer) == before
    optimizer.step(closure)
    assert optimizer.last_step.solver == OWN


def test_ctrl_c_at_any_moment_leaves_a_whole_step():
    parameters, optimizer, closure = problem(torch.float32, minibatches=False)
    start, ctrl_c = flat(parameters), functools.partial(signal.raise_signal, signal.SIGINT)
    whole = copy.deepcopy(problem(torch.float32, minibatches=False)[1].state_dict())
    optimizer.step(closure)
    outcomes = {0: start, 1: flat(parameters)}
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        for number in itertools.count(0, 997):
            torch.nn.utils.vector_to_parameters(start.clone(), parameters)
            optimizer.load_state_dict(whole)
            if not at_line(number, ctrl_c, lambda: optimizer.step(closure)):
                break
            assert torch.equal(flat(parameters), outcomes[optimizer._stepper.memory.steps])
    finally:
        signal.signal(signal.SIGINT, previous)
    assert number > 5000


@pytest.mark.parametrize(("last_call", "most"), [(8, 5), (11, 8), (14, 11)])
def test_a_step_that_runs_out_of_time_keeps_its_updates(monkeypatch, last_call, most):
    (_, optimizer, closure), calls = problem(), []
    clock = types.SimpleNamespace(perf_counter=lambda: 1e9 * (len(calls) > last_call))
    monkeypatch.setattr(deadline, "time", clock)
    result = optimizer.minimize(lambda: calls.append(1) or closure(), max_time=1e3)
    (record,) = result.history
    assert result.status == "max_time" and 0 < record.inner_iterations <= most
    assert record.loss == pytest.approx(0.5 * closure().square().sum().item())


def test_validation_goes_back_to_the_best_step():
    (parameters, optimizer, closure), seen = problem(), []

    def score():
        seen.append(flat(parameters))
        return abs(len(seen) - 3)

    result = optimizer.minimize(closure, validation=score, patience=2)
    assert solvers_of(result) == [OWN] * 4 and torch.equal(flat(parameters), seen[2])


def test_generators_and_buffers_are_as_after_one_call():
    (_, optimizer, closure), count = problem(minibatches=False), torch.zeros(())

    def noisy():
        count.add_(1)
        return torch.nn.functional.dropout(closure(), 0.3)

    start, loss = torch.get_rng_state(), optimizer.step(noisy)
    after, (_, _, closure) = torch.get_rng_state(), problem()
    assert optimizer.last_step.solver == OWN and count == 1
    torch.set_rng_state(start)
    assert 0.5 * noisy().square().sum().item() == pytest.approx(loss.item())
    assert torch.equal(torch.get_rng_state(), after)


@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_the_unit_of_the_residual_does_not_matter(scale):
    def loss(factor):
        _, optimizer, closure = problem(torch.float32, projection=None)
        return optimizer.minimize(lambda: factor * closure(), max_steps=3).loss / factor**2

    assert loss(scale) == pytest.approx(loss(1), rel=1e-3)


@pytest.mark.parametrize("scale", [1e-25, 1e25])
def test_a_loss_beyond_the_dtypes_range_is_left_to_lm(scale):
    _, optimizer, closure = problem(torch.float32)
    result = optimizer.minimize(lambda: scale * closure(), max_steps=2)
    assert solvers_of(result) == ["cg", "cg"]
    assert result.loss / scale**2 == pytest.approx(0.5 * closure().square().sum().item(), rel=1e-4)


@pytest.mark.parametrize("device", [emulation.mps, lambda: torch.device("meta")])
def test_it_needs_neither_float64_nor_the_default_device(device):
    def run(context):
        _, optimizer, closure = problem(torch.float32)
        with context():
            return optimizer.minimize(closure, max_steps=2)

    assert solvers_of(found := run(device)) == [OWN, OWN]
    assert found.loss == pytest.approx(run(torch.enable_grad).loss, rel=0.01)
