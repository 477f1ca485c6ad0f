"""The process around the optimizer: other threads, signals, interrupts and torch.compile."""

import copy
import functools
import io
import itertools
import signal
import threading
import warnings

import pytest
import torch
from torch import nn

from support import ROOT, at_line, flat, regression
from torch_lmmm import LMMM

needs_signals = pytest.mark.skipif(not hasattr(signal, "SIGUSR1"), reason="needs POSIX signals")


def settings():
    backends = torch.backends
    owners = backends, backends.cuda.matmul, getattr(backends.cudnn, "conv", None)
    return [
        backends.cuda.flash_sdp_enabled(),
        backends.cuda.mem_efficient_sdp_enabled(),
        backends.cudnn.enabled,
        backends.cudnn.allow_tf32,
        torch.get_float32_matmul_precision(),
        [
            getattr(owner, "fp32_precision", None)
            for owner in owners
            if hasattr(backends, "fp32_precision")
        ],
        torch._dynamo.eval_frame._stance.stance,
        torch.is_grad_enabled(),
        torch.overrides.has_torch_function([torch.ones(1)]),  # True if a mode is left active.
        list(warnings.filters),
        len(nn.modules.module._global_buffer_registration_hooks),
        signal.getsignal(signal.SIGINT),
    ]


@pytest.fixture
def high_precision():
    torch.set_float32_matmul_precision("high")
    yield
    torch.set_float32_matmul_precision("highest")


@pytest.fixture(autouse=True)
def interruptible():
    """A process that was started in the background ignores Ctrl-C."""
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, previous)


def test_two_fits_that_overlap_leave_the_settings_alone(high_precision):
    first_in, second_in, first_out = (threading.Event() for _ in range(3))
    before, seen = settings(), []

    def fit(arrived, wait_for):
        model, x, y = regression(3, 4, 1)

        def closure():
            arrived.set()
            assert wait_for.wait(30)
            seen.append(torch.get_float32_matmul_precision())
            return model(x) - y

        LMMM(model.parameters(), minibatches=False).step(closure)

    other = threading.Thread(target=lambda: first_in.wait(30) and fit(second_in, first_out))
    other.start()
    fit(first_in, second_in)
    first_out.set()
    other.join()
    assert settings() == before
    assert set(seen) == {"highest"}  # Also for the second fit, after the first has left.


@pytest.mark.slow
def test_an_exception_at_any_line_that_changes_a_setting_leaves_it_as_it_was(high_precision):
    x = torch.ones(1, requires_grad=True)
    optimizer, before = LMMM([x]), settings()

    def interrupt():
        raise KeyboardInterrupt

    for number in itertools.count():
        file = str(ROOT / "torch_lmmm/core/settings.py")
        reached = at_line(number, interrupt, lambda: optimizer.step(lambda: x - 1), file)
        assert settings() == before
        if not reached:
            break
    assert number > 50


@pytest.mark.slow
@pytest.mark.parametrize("stateful", [False, True])
def test_ctrl_c_at_any_moment_leaves_a_whole_step_and_the_settings(stateful, high_precision):
    model, x, y = regression(2, 3, 1, samples=8)
    model.insert(1, nn.BatchNorm1d(3).double() if stateful else nn.Identity())
    optimizer, before = LMMM(model.parameters(), solver="cg"), settings()
    ctrl_c = functools.partial(signal.raise_signal, signal.SIGINT)
    start, state = copy.deepcopy(model.state_dict()), optimizer.state_dict()
    optimizer.step(lambda: model(x) - y)
    points = [flat(start.values()), flat(model.state_dict().values())]
    for number in itertools.count(0, 41):
        model.load_state_dict(start)
        optimizer = LMMM(model.parameters(), solver="cg")
        optimizer.load_state_dict(state)
        if not at_line(number, ctrl_c, lambda o=optimizer: o.step(lambda: model(x) - y)):
            break
        steps = optimizer.state_dict()["lmmm"]["state"]["steps"]
        assert torch.equal(flat(model.state_dict().values()), points[steps])
        assert settings() == before
    assert number > 1000


def test_ctrl_c_does_not_wait_for_a_closure_that_hangs():
    x, went_on = torch.ones(1, requires_grad=True), []

    def closure():
        signal.raise_signal(signal.SIGINT)
        went_on.append(True)

    with pytest.raises(KeyboardInterrupt):
        LMMM([x]).step(closure)
    assert not went_on


@pytest.mark.slow
@needs_signals
@pytest.mark.parametrize("stateful", [False, True])
@pytest.mark.parametrize("call", range(3, 7))
def test_a_signal_handler_saves_a_checkpoint_that_resumes_bit_for_bit(stateful, call):
    model, x, y = regression(3, 6, 2)
    model.insert(1, nn.BatchNorm1d(6).double() if stateful else nn.Identity())
    optimizer, calls, file = LMMM(model.parameters(), solver="cg"), itertools.count(), io.BytesIO()

    def closure():
        if next(calls) == call:
            signal.raise_signal(signal.SIGUSR1)
        return model(x) - y

    def save(*_):
        torch.save((model.state_dict(), optimizer.state_dict()), file)

    previous = signal.signal(signal.SIGUSR1, save)
    try:
        for _ in range(6):
            optimizer.step(closure)
        assert signal.getsignal(signal.SIGUSR1) is save
    finally:
        signal.signal(signal.SIGUSR1, previous)
    expected = flat(model.state_dict().values())
    weights, state = torch.load(io.BytesIO(file.getvalue()))
    model.load_state_dict(weights)
    optimizer.load_state_dict(state)
    for _ in range(6 - state["lmmm"]["state"]["steps"]):
        optimizer.step(closure)
    assert torch.equal(flat(model.state_dict().values()), expected)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["step", "minimize", "covariance"])
def test_calls_within_torch_compile(method):
    def run(wrap):
        torch.manual_seed(0)
        model, x, y = regression(3, 1)
        optimizer = LMMM(model.parameters())
        if method == "covariance":
            optimizer.minimize(lambda: model(x) - y)
        wrap(lambda: (x.sin(), getattr(optimizer, method)(lambda: model(x) - y)))()
        return flat(model.parameters())

    assert torch.equal(run(lambda f: torch.compile(f, backend="eager")), run(lambda f: f))
