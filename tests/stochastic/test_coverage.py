"""The stochastic step trains whatever has a first derivative."""

from functools import partial

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.nn.utils import parametrizations, prune

from support import batches, flat, network, regression, train
from torch_lmmm import LMMM, losses
from zoo import MODELS, Call


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_every_closure_of_the_zoo_descends_and_every_parameter_that_matters_moves(name):
    parameters, closure = MODELS[name]()
    trained = [p for p in parameters if p.requires_grad]
    slopes = torch.autograd.grad(closure().square().sum(), trained)
    before, optimizer = [p.detach().clone() for p in trained], LMMM(parameters, solver="stochastic")
    found = [optimizer.step(closure).item() for _ in range(30)]
    assert min(found[-5:]) < 0.8 * found[0]
    for parameter, start, slope in zip(trained, before, slopes, strict=True):
        assert slope.abs().max() < 1e-12 or not torch.equal(parameter, start)


def classifies(model, x, labels, call=None, steps=60, **options):
    """The share of its first loss that an ordinary loop leaves."""
    optimizer, call = LMMM(model.parameters(), solver="stochastic", **options), call or model
    first = F.cross_entropy(call(x), labels)
    for a, b in batches(x, labels, 64, steps):
        optimizer.step(lambda a=a, b=b: losses.cross_entropy(call(a), b))
    assert optimizer.last_step.solver == "stochastic"
    return F.cross_entropy(call(x), labels) / first


def sequences():
    tokens = torch.randint(8, (640, 5))
    return tokens, tokens[:, 1] % 4


class Last(nn.Module):
    def forward(self, result):
        return result[0][:, -1]


@pytest.mark.slow
@pytest.mark.parametrize("kind", [nn.LSTM, nn.GRU, nn.RNN])
def test_recurrent_layers(kind):
    layers = nn.Embedding(8, 8), kind(8, 48, batch_first=True), Last(), nn.Linear(48, 4)
    assert classifies(nn.Sequential(*layers), *sequences(), steps=90) < 0.1


@pytest.mark.slow
def test_attention_keeps_its_fused_kernel():
    flags = []
    model = nn.Sequential(
        nn.Embedding(8, 16),
        Call(lambda h: (flags.append(torch.backends.cuda.flash_sdp_enabled()), h)[1]),
        nn.TransformerEncoderLayer(16, 2, 32, dropout=0, batch_first=True),
        nn.Flatten(),
        nn.Linear(80, 4),
    )
    assert classifies(model, *sequences()) < 0.1
    assert all(flags[-100:])


def test_embedding_bag_from_the_first_step():
    tokens = torch.randint(500, (640, 2))
    model = nn.Sequential(nn.EmbeddingBag(500, 16, sparse=True), nn.Tanh(), nn.Linear(16, 40))
    assert classifies(model, tokens, tokens[:, 0] % 40) < 0.5  # A batch has 2,560 residuals.


def test_ctc():
    labels, model = torch.randint(1, 5, (800, 2)), network(5, 60, 5, dtype=torch.float32)
    x, optimizer = (
        F.one_hot(F.pad(labels[..., None], (0, 1)).flatten(1)).float(),
        LMMM(model.parameters()),
    )

    def ctc(x, labels):
        lengths = torch.ones(len(x), dtype=torch.long)
        scores = model(x).log_softmax(2).transpose(0, 1)
        return F.ctc_loss(scores, labels, 4 * lengths, 2 * lengths, reduction="none").clamp(min=0)

    first = ctc(x, labels).mean()
    for a, b in batches(x, labels, 80, 50):
        optimizer.step(lambda a=a, b=b: losses.from_loss(ctc(a, b)))
        assert optimizer.last_step.solver == "stochastic"
    assert ctc(x, labels).mean() < 0.1 * first


def pruned(model):
    prune.random_unstructured(model[2], "weight", 0.5)
    return model


def normalised(model):
    parametrizations.weight_norm(model[0])
    parametrizations.spectral_norm(model[2])
    return model


def tied(model):
    model.insert(4, nn.Linear(100, 100))
    model[4].weight = model[2].weight
    return model


def under_autocast(model):
    return lambda x: torch.autocast("cpu", torch.bfloat16)(model)(x).float()


@pytest.mark.slow
@pytest.mark.parametrize(
    "wrap",
    [
        pruned,
        normalised,
        tied,
        under_autocast,
        torch.jit.script,
        lambda m: torch.compile(m, backend="aot_eager"),
    ],
)
def test_wrapped_and_shared_weights(wrap):
    model, x = network(10, 100, 100, 4, dtype=torch.float32), torch.randn(640, 10)
    assert classifies(model, x, x[:, :4].argmax(1), wrap(model)) < 0.2


@pytest.mark.slow
def test_autocast_around_the_step():
    model, x = network(10, 100, 100, 4, dtype=torch.float32), torch.randn(640, 10)
    with torch.autocast("cpu", torch.bfloat16, cache_enabled=False):
        assert classifies(model, x, x[:, :4].argmax(1)) < 0.2


def test_bare_matrices_train_as_linear_layers_do_in_either_orientation():
    x = torch.randn(640, 200, dtype=torch.float64) + 1
    y, start = (
        x[:, :2].sin(),
        [0.1 * torch.randn(s, dtype=torch.float64) for s in [(8, 200), (2, 8)]],
    )

    def run(is_transposed):
        torch.manual_seed(0)
        first, second = (
            (w.T.contiguous() if is_transposed else w.clone()).requires_grad_() for w in start
        )
        product = torch.matmul if is_transposed else F.linear
        optimizer = LMMM([first, second], solver="stochastic")
        train(lambda a: product(product(a, first).tanh(), second), optimizer, batches(x, y, 64, 1))
        return first.T if is_transposed else first

    assert not torch.equal(run(True), start[0])
    torch.testing.assert_close(run(True), run(False), rtol=0, atol=1e-4)


@pytest.mark.slow
def test_complex_mixed_scalar_and_unused_parameters():
    z, gain = torch.zeros(2, 3, dtype=torch.complex64), torch.tensor(1.0, dtype=torch.float64)
    unused, x = torch.ones(2, 2), torch.randn(320, 3, dtype=torch.complex64)
    y = x @ torch.randn(3, 2, dtype=torch.complex64)
    optimizer = LMMM([p.requires_grad_() for p in (z, gain, unused)], solver="stochastic")
    train(lambda a: gain * (a @ z.T), optimizer, batches(x, y, 32, 150))
    assert (gain * (x @ z.T) - y).abs().mean() < 0.02 * y.abs().mean()
    assert torch.equal(unused, torch.ones(2, 2))


def test_a_factor_that_starts_at_zero_as_in_lora():
    down, up = torch.randn(4, 10).requires_grad_(), torch.zeros(3, 4, requires_grad=True)
    x, before = torch.randn(320, 10), down.detach().clone()
    optimizer = LMMM([down, up], solver="stochastic")
    train(lambda a: a @ down.T @ up.T, optimizer, batches(x, x[:, :3], 32, 150))
    assert (x @ down.T @ up.T - x[:, :3]).square().mean() < 0.01
    assert not torch.equal(down, before)


@pytest.mark.slow
def test_layers_may_thaw_and_sets_may_change_between_steps():
    model, x, y = regression(3, 6, 2, samples=320)
    optimizer, start = LMMM(model.parameters(), solver="stochastic"), flat(model[0].parameters())
    model[0].requires_grad_(False)
    train(model, optimizer, batches(x, y, 32, 10))
    assert torch.equal(flat(model[0].parameters()), start)
    model[0].requires_grad_(True)
    train(model, optimizer, batches(x, y, 32, 10))
    with optimizer.register_projection_hook(0, lambda w: w.clamp(-0.3, 0.3)):
        train(model, optimizer, batches(x, y, 32, 10))
    assert flat(model.parameters()).abs().max() == 0.3
    train(model, optimizer, batches(x, y, 32, 80))
    assert (model(x) - y).square().mean() < 0.1 * y.var()


def test_a_singular_entry_is_cut_as_in_the_lm_loop():
    t, power = torch.arange(0.0, 8), torch.ones(1, requires_grad=True)
    optimizer = LMMM([power], solver="stochastic")
    for _ in range(40):
        optimizer.step(lambda: (power * t).sqrt() - (2 * t).sqrt())
    assert power.item() == pytest.approx(2, abs=0.05)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda m, x: lambda: m(x).sum(), "looks like a loss"),
        (lambda m, x: lambda: m(x).detach(), "autograd cannot see"),
        (lambda m, x: lambda: m(x)[:0], "no entries"),
        (lambda m, x: lambda: x, "depends on none"),
        (lambda m, x: m(x).neg, "outside the closure"),
        (lambda m, x: partial(next, map(m, x)), "two different residuals"),
        (lambda m, x: lambda: (m[0].bias.data.add_(1), m(x))[1], "changes the parameters"),
    ],
)
def test_the_audit_catches_the_usual_slips(make, message):
    model, x, _ = regression(3, 6, 2)
    before = flat(model.parameters())
    with pytest.raises(ValueError, match=message):
        LMMM(model.parameters(), solver="stochastic").step(make(model, x))
    assert torch.equal(flat(model.parameters()), before)


def test_it_warns_of_a_column_less_a_row():
    model, x, y = regression(3, 6, 1)
    with pytest.warns(UserWarning, match="compares every entry"):
        LMMM(model.parameters(), solver="stochastic").step(lambda: model(x) - y[:, 0])
