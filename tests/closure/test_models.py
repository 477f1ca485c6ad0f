"""Closures with state, randomness, autocast and compilation."""

import copy

import pytest
import torch
from torch import nn
from torch.nn.utils import parametrizations
from torch.utils.checkpoint import checkpoint

from support import flat, leaf, regression, rosenbrock
from torch_lmmm import LMMM
from zoo import MODELS


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["auto", "cg"])
@pytest.mark.parametrize("name", MODELS)
def test_every_kind_of_model_trains(name, solver):
    parameters, closure = MODELS[name]()
    optimizer = LMMM(parameters, solver=solver)
    first = optimizer.step(closure)
    result = optimizer.minimize(closure, max_steps=15)
    assert result.history[-1].loss < 0.3 * first
    assert all(parameter.grad is None for parameter in parameters)


class Counting(nn.Module):
    """Changes its state in every way but BatchNorm's."""

    def __init__(self):
        super().__init__()
        for name in ("assigned", "in_place", "by_data", "by_index", "new_data"):
            self.register_buffer(name, torch.ones(1, dtype=torch.float64))

    def forward(self, x):
        self.assigned = self.assigned + 1
        self.in_place *= 1.1
        self.by_data.data.add_(x.detach().mean())
        self.by_index[0] += 1
        self.new_data.data = self.new_data + 1
        return x * self.in_place + 0.1 * self.assigned


class Checkpointed(nn.BatchNorm1d):
    def forward(self, x):
        return checkpoint(super().forward, x, use_reentrant=False)


@pytest.mark.slow
@pytest.mark.parametrize(
    "module",
    [
        lambda: nn.BatchNorm1d(4),
        lambda: nn.BatchNorm1d(4, momentum=None),
        lambda: nn.Sequential(
            nn.Unflatten(1, (1, 4)), nn.InstanceNorm1d(1, track_running_stats=True), nn.Flatten()
        ),
        lambda: Checkpointed(4),
        lambda: parametrizations.spectral_norm(nn.Linear(4, 4)),
        Counting,
    ],
)
@pytest.mark.parametrize("blocks", [1, 2])
@pytest.mark.filterwarnings("ignore:The closure changes a buffer")
def test_buffers_advance_as_in_one_forward_pass(module, blocks):
    model, x, y = regression(3, 4, 1)
    model.insert(1, module().double())
    optimizer = LMMM(model.parameters(), solver="cg", initial_damping_factor=1e-6)
    pairs = list(zip(x.chunk(blocks), y.chunk(blocks), strict=True))
    rejections = 0
    for _ in range(4):
        reference = copy.deepcopy(model)
        loss = sum(0.5 * (reference(a) - b).square().sum() for a, b in pairs)
        before = optimizer.step([lambda a=a, b=b: model(a) - b for a, b in pairs])
        torch.testing.assert_close(before, loss)
        assert torch.equal(flat(model.buffers()), flat(reference.buffers()))
        assert optimizer.last_step.accepted
        rejections += optimizer.last_step.rejections
    assert rejections


def test_minimize_advances_buffers_once_per_step():
    model, x, y = regression(3, 4, 1)
    model.insert(1, nn.BatchNorm1d(4).double())
    LMMM(model.parameters()).minimize(lambda: model(x) - y, max_steps=5)
    assert model[1].num_batches_tracked == 5


@pytest.mark.parametrize("own_generator", [False, True])
def test_trials_share_a_draw_and_steps_do_not(own_generator):
    generator = torch.Generator().manual_seed(5) if own_generator else torch.manual_seed(5)
    keywords = {"generator": generator} if own_generator else {}
    reference, draws, x = torch.Generator().manual_seed(5), [], leaf(-1.2, 1)

    def closure():
        draws.append(torch.rand(1, **keywords).item())
        return rosenbrock(x) + 0.01 * draws[-1]

    optimizer = LMMM([x], initial_damping_factor=1e-6)
    for _ in range(5):
        draws.clear()
        optimizer.step(closure)
        assert len(draws) > 1
        assert set(draws) == {torch.rand(1, generator=reference).item()}


def test_a_refusal_in_mid_run_leaves_no_trace():
    model, x, y = regression(3, 4, 1)
    model.insert(1, nn.Dropout(0.2)).insert(2, nn.BatchNorm1d(4).double()).eval()
    optimizer = LMMM(model.parameters())
    optimizer.step(lambda: model(x) - y)
    assert optimizer.last_step.differentiation == "func"
    reference = copy.deepcopy(model.train())
    with torch.random.fork_rng():
        reference(x)
        expected = torch.get_rng_state()
    optimizer.step(lambda: model(x) - y)
    assert optimizer.last_step.differentiation == "autograd"
    assert torch.equal(torch.get_rng_state(), expected)
    assert torch.equal(flat(model.buffers()), flat(reference.buffers()))


def test_what_a_closure_stores_is_an_ordinary_tensor():
    model, x, y = regression(3, 4, 1)
    seen = []

    def closure():
        seen.append(model(x).detach())
        return model(x) - y

    LMMM(model.parameters()).minimize(closure, max_steps=3)
    assert (copy.deepcopy(seen)[-1].numpy() == model(x).detach().numpy()).all()


@pytest.mark.slow
def test_a_compiled_model_trains_and_stays_compiled():
    model, x, y = regression(3, 8, 1)
    graphs = []
    compiled = torch.compile(model, backend=lambda graph, _: graphs.append(graph) or graph)
    optimizer = LMMM(compiled.parameters())
    first = optimizer.step(lambda: compiled(x) - y)
    assert optimizer.minimize(lambda: compiled(x) - y, max_steps=20).loss < 0.02 * first
    compiled(x)
    assert graphs


@pytest.mark.skipif(not hasattr(torch.jit, "trace"), reason="this torch has no jit.trace")
@pytest.mark.filterwarnings("ignore:.*torch.jit.*")
def test_a_traced_model_trains():
    model, x, y = regression(3, 8, 1)
    traced = torch.jit.trace(model, x)
    optimizer = LMMM(traced.parameters())
    first = optimizer.step(lambda: traced(x) - y)
    assert optimizer.minimize(lambda: traced(x) - y, max_steps=20).loss < 0.02 * first


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["auto", "cg"])
@pytest.mark.parametrize("outside", [False, True])
def test_bfloat16_autocast(solver, outside):
    model, x, y = regression(3, 8, 1, dtype=torch.float32)
    optimizer, seen = LMMM(model.parameters(), solver=solver), set()

    def closure():
        with torch.autocast("cpu", torch.bfloat16) if not outside else torch.enable_grad():
            output = model(x)
        seen.add(output.dtype)
        return output - y

    with torch.autocast("cpu", torch.bfloat16, enabled=outside):
        losses = [optimizer.step(closure) for _ in range(25)]
    assert seen == {torch.bfloat16}
    assert 0.5 * (model(x) - y).square().sum() < 0.05 * losses[0]


@pytest.mark.slow
@pytest.mark.parametrize(
    "module",
    [
        lambda: nn.LSTM(4, 4),
        lambda: nn.GRU(4, 4),
        lambda: nn.TransformerEncoderLayer(4, 2, 8, batch_first=True).eval(),
        lambda: nn.Sequential(nn.Conv1d(5, 8, 3), nn.GroupNorm(2, 8), nn.ConvTranspose1d(8, 5, 3)),
    ],
)
@pytest.mark.parametrize("solver", ["auto", "cg"])
def test_float32_models_whose_default_kernels_are_fused(module, solver):
    model, x = module(), torch.randn(3, 5, 4)

    def closure():
        output = model(x)
        return (output[0] if isinstance(output, tuple) else output) - 0.3 * x.tanh()

    optimizer = LMMM(model.parameters(), solver=solver)
    first = optimizer.step(closure)
    assert optimizer.minimize(closure, max_steps=25).loss < 0.05 * first
