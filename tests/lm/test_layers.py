"""Every usual way to multiply by a weight is preconditioned, and no architecture crawls."""

import pytest
import torch
import torch.nn.functional as F
from torch import nn

from support import dense_jacobian, linearized, products, regression
from torch_lmmm import LMMM, Box, L2Ball, NonNegative, losses
from torch_lmmm.closure import tracer
from torch_lmmm.lm.tuning import TUNED


def correlated(*shape):
    """Ill-conditioned along the last dimension."""
    return torch.randn(shape).cumsum(-1).cumsum(-1) / shape[-1]


def weight(*shape):
    return torch.zeros(shape, requires_grad=True)


def attention(w, query, key):
    """Its output is linear in the values' projection alone."""
    size = query.shape[-1]
    arguments = size, 1, w, None, None, None, False, 0.0, torch.eye(size), None
    return F.multi_head_attention_forward(query, key, key, *arguments, need_weights=False)[0]


X, SINGLE = correlated(200, 24), correlated(1, 200, 24)
TOKENS = (torch.rand(400) ** 6 * 50).long()
USES = {
    "right operand": ((24, 5), lambda w: X @ w),
    "batched": ((24, 5), lambda w: X.view(4, 50, 24) @ w),
    "addmm": ((24, 5), lambda w: torch.addmm(torch.ones(5), X, w)),
    "left operand": ((5, 24), lambda w: w @ X.T),
    "transposed": ((5, 24), lambda w: X @ w.T),
    "self-attention": ((72, 24), lambda w: attention(w, SINGLE, SINGLE)),
    "cross-attention": ((72, 24), lambda w: attention(w, SINGLE + 1, SINGLE)),
    "embedding": ((50, 24), lambda w: F.embedding(TOKENS, w) @ X[:24].T),
    "grouped": ((4, 1, 12), lambda w: F.conv1d(X.view(100, 2, 24), w, groups=2)),
    "transposed convolution": ((40, 6, 2), lambda w: F.conv_transpose1d(GAINS, w, stride=2)),
}
GAINS = torch.randn(50, 40, 4) * torch.logspace(-2, 0, 40)[:, None]


@pytest.mark.slow
@pytest.mark.parametrize("name", USES)
def test_the_preconditioner_saves_products(name, monkeypatch):
    shape, use = USES[name]
    y = use(0.3 * torch.randn(shape)).detach()

    def cost():
        w, goal = weight(*shape), 1e-6 * y.square().sum()
        result = LMMM([w], solver="cg").minimize(
            lambda: use(w) - y, callback=lambda r: r.loss < goal, max_steps=100
        )
        return products(result)

    with_factors = cost()
    monkeypatch.setattr(tracer, "LAYER_FUNCTIONS", set())
    assert with_factors < 0.8 * cost()


@pytest.mark.slow
@pytest.mark.parametrize(
    "projection",
    [NonNegative(), Box(torch.linspace(-1, 0, 5), 0.2), L2Ball(0.5, dim=0), L2Ball(0.2, dim=1)],
)
def test_a_transposed_layer_reaches_the_constrained_optimum(projection):
    x, y, found = torch.randn(60, 20).double(), torch.randn(60, 5).double(), []
    for product in (torch.matmul, lambda x, w: torch.einsum("ni,io->no", x, w)):
        w = torch.zeros(20, 5).double().requires_grad_()
        optimizer = LMMM(
            [w], projection=projection, solver="cg" if isinstance(projection, Box) else "auto"
        )
        found.append(optimizer.minimize(lambda w=w, f=product: f(x, w) - y, max_steps=60).loss)
    assert found[0] == pytest.approx(found[1], rel=1e-6)


def transformer():
    """Initialised as GPT-2 is, with the embedding tied to the output."""
    embedding, norm = nn.Embedding(60, 32), nn.LayerNorm(32)
    block = nn.TransformerEncoderLayer(32, 2, 64, 0.0, batch_first=True, norm_first=True)
    model, tokens = nn.Sequential(embedding, block, norm), torch.randint(60, (8, 12))
    for parameter in (p for p in model.parameters() if p.ndim > 1):
        nn.init.normal_(parameter, std=0.02)
    nn.init.zeros_(block.linear1.bias), nn.init.zeros_(block.linear2.bias)
    target = (7 * tokens.flatten() + 3) % 60
    return model, lambda: losses.cross_entropy(
        F.linear(model(tokens), embedding.weight).flatten(0, 1), target
    )


@pytest.mark.slow
@pytest.mark.parametrize("projection", [None, Box(-3, 3)])
def test_a_transformer_does_not_crawl_as_it_does_under_the_strict_test(projection, monkeypatch):
    def loss():
        torch.manual_seed(0)
        model, closure = transformer()
        history = (
            LMMM(model.parameters(), projection=projection).minimize(closure, max_steps=20).history
        )
        assert all(a.loss >= b.loss for a, b in zip(history, history[1:], strict=False))
        return history[-1].loss

    found = loss()
    monkeypatch.setitem(vars(TUNED), "relaxed_gain_ratio", 1.0)
    assert found < 0.25 * loss()


@pytest.mark.slow
def test_a_lightly_damped_output_layer_lets_a_normalised_classifier_finish(monkeypatch):
    def loss():
        torch.manual_seed(0)
        blocks = [[nn.Linear(48, 48), nn.BatchNorm1d(48), nn.ReLU()] for _ in range(6)]
        model = nn.Sequential(*sum(blocks, []), nn.Linear(48, 10))
        x, labels = torch.randn(32, 48), torch.randint(10, (32,))
        optimizer = LMMM(model.parameters(), solver="cg")
        return optimizer.minimize(lambda: losses.cross_entropy(model(x), labels), max_steps=6).loss

    found = loss()
    monkeypatch.setitem(vars(TUNED), "output_layer_damping", 1.0)
    assert found < 0.1 * loss()


def same(h):
    return h


RMS_NORMS = [
    lambda h: F.rms_norm(h, h.shape[-1:], eps=1e-6),
    lambda h: h * (h.square().mean(-1, keepdim=True) + 1e-6).rsqrt(),
    lambda h: (h.square().mean(-1, keepdim=True) + 1e-6).pow(-0.5) * h,
    lambda h: h / (h.square().mean(-1, keepdim=True) + 1e-6).sqrt(),
]


@pytest.mark.parametrize(
    ("inner", "outer", "normalises"),
    [(norm, wrap, True) for norm in RMS_NORMS for wrap in (same, losses.soft_l1)]
    + [
        (same, losses.soft_l1, False),
        (lambda h: h * (1 + h.square()).rsqrt(), same, False),
        (lambda h: h * h[:, :1].sigmoid(), same, False),
        (RMS_NORMS[0], RMS_NORMS[1], False),  # The last layer cannot make these outputs larger.
    ],
)
def test_a_normalisation_is_known_by_what_it_does(inner, outer, normalises):
    first, last, x = nn.Linear(6, 20, bias=False), nn.Linear(20, 4), torch.randn(30, 6)
    x[:3] = 0
    parameters = [*first.parameters(), *last.parameters()]
    with linearized(parameters, lambda: outer(last(inner(first(x))) - 1)) as linearization:
        assert linearization.normalises == normalises


def test_a_loss_gives_the_same_run_however_its_root_is_written():
    def loss(robust):
        torch.manual_seed(0)
        model, x, y = regression(6, 30, 4)
        optimizer = LMMM(model.parameters(), projection=Box(-1, 1), solver="cg")
        return optimizer.minimize(lambda: robust(model(x) - y), max_steps=6).loss

    written_out = loss(lambda r: r / (0.5 + 0.5 * (1 + r * r).sqrt()).sqrt())
    assert loss(losses.soft_l1) == pytest.approx(written_out, rel=1e-6)


def factorisation():
    data = torch.rand(300, 12).pow(3) @ torch.rand(12, 200).pow(3) + 0.1 * torch.rand(300, 200)
    left, right = torch.rand(300, 8, requires_grad=True), torch.rand(8, 200, requires_grad=True)
    return left, right, data, torch.rand(300, 200) < 0.5


def test_a_large_mask_gives_the_true_products_also_after_it_has_changed():
    left, right, data, mask = factorisation()
    for _ in range(2):
        rows = dense_jacobian(lambda: (left @ right - data)[mask][-9:], [left, right])
        with linearized([left, right], lambda: (left @ right - data)[mask]) as linearization:
            graph, u = linearization.graph, torch.randn_like(linearization.point)
            assert graph.route == "func"
            torch.testing.assert_close(graph.jvp(u)[-9:], rows @ u)
        mask.numpy()[-1] ^= True  # No version counter sees this.
