"""Rows of J read off the graph, against a Jacobian from first-order autograd."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.func import grad, hessian, jacfwd, jacrev, vmap

from support import dense_jacobian, linearized, network
from torch_lmmm import LMMM
from torch_lmmm.closure import routes
from torch_lmmm.jacobian import rows
from torch_lmmm.lm.model import dense
from torch_lmmm.lm.model.quadratic import draw_basis


def partial(values, points):
    return torch.autograd.grad(values.sum(), points, create_graph=True)[0]


class Setting:
    """A network with two inputs and two outputs, and what the closures below share."""

    def __init__(self, dtype=torch.float64, samples=40):
        self.net, self.other = network(2, 9, 8, 2, dtype=dtype), network(2, 5, 1, dtype=dtype)
        self.x = torch.rand(samples, 2, dtype=dtype, requires_grad=True)
        self.edge = torch.rand(12, 2, dtype=dtype)
        self.c = torch.tensor([0.7, 1.3], dtype=dtype, requires_grad=True)
        self.parameters = [*self.net.parameters(), *self.other.parameters(), self.c]

    def equations(self):
        u, v = self.net(self.x).unbind(1)
        u_x, u_t = partial(u, self.x).unbind(1)
        return u_t + u * u_x - self.c[0] * partial(u_x, self.x)[:, 0], v - u_x

    def scalar(self, point):
        return self.net(point)[0]


def separate_inputs(s):
    x, t = (s.x.detach()[:, k : k + 1].requires_grad_() for k in range(2))
    u = s.net(torch.cat([x, t], 1))[:, :1]
    return partial(u, t) - partial(partial(u, x), x)


def one_call_for_everything(s):
    u = s.net(s.x)
    return partial(u[:, 0], s.x)[:, 0] + u[:, 1], u[:5] - 1, u[10:15] - u[20:25]


def skip_connection(s):
    h = s.net[:2](s.x)
    return partial(s.net[4](s.net[2](h).tanh() + h[:, :8]), s.x)


def bare_products(s):
    first, first_bias, second, second_bias, last, _ = s.net.parameters()
    h = (first @ s.x.T + first_bias[:, None]).tanh().T
    return partial((h @ second.T + second_bias).sin() @ last[0], s.x)


def derived_weights(s):
    h = nn.functional.linear(s.x, nn.functional.softplus(s.net[0].weight), s.net[0].bias.exp())
    return partial(s.net[2:]((s.c[1] * h).tanh()), s.x)


def periodic(s):
    u = s.net(s.x)
    gaps = [(w[:20] - w[20:]).flatten() for w in (u, partial(u, s.x))]
    return torch.cat([*gaps, s.net(s.edge).flatten()])


READABLE = {
    "terms": lambda s: (*s.equations(), s.net(s.edge) - 1),
    "cat": lambda s: 0.1 * torch.cat([*s.equations(), s.net(s.edge).flatten()]),
    "stack": lambda s: torch.stack(s.equations()),
    "stack_last": lambda s: torch.cat([torch.stack(s.equations(), 1), s.net(s.edge)]),
    "shuffled": lambda s: torch.cat(s.equations())[torch.arange(80) * 7 % 80],
    "masked": lambda s: s.net(s.x)[s.x.detach() > 0.3],
    "transposed": lambda s: s.net(s.x).T,
    "sequence": lambda s: s.net(s.x.view(10, 4, 2)),
    "two_networks": lambda s: torch.cat([s.net(s.x)[:, :1] * s.other(s.x), s.other(s.x)]),
    "penalty": lambda s: (s.net(s.x), 0.1 * s.net[2].weight, s.c),
    "joined_penalty": lambda s: torch.cat([s.net(s.x)[:, 0], s.net[2].weight.flatten(), s.c]),
    "transposed_penalty": lambda s: (s.net(s.x), s.net[2].weight.T * torch.arange(8.0)),
    "integral": lambda s: torch.cat([s.equations()[0], s.net(s.x).mean(0)]),
    "constant_term": lambda s: (s.net(s.x), torch.ones(3), s.net(s.x[:0])),
    "shift_that_cancels": lambda s: (s.net(s.x) + 3 * s.other(s.x)).log_softmax(1),
    "einsum": lambda s: partial(
        torch.einsum("ni,oi->no", s.net[:2](s.x), s.net[2].weight).sin(), s.x
    ),
    "complex_residual": lambda s: torch.complex(*s.equations()),
    "func_grad": lambda s: vmap(grad(s.scalar))(s.x.detach()),
    "func_jacrev": lambda s: vmap(jacrev(s.net))(s.x.detach()),
    "func_jacfwd": lambda s: vmap(jacfwd(s.net))(s.x.detach())[:, 0],
    "func_hessian": lambda s: vmap(hessian(s.scalar))(s.x.detach()).diagonal(0, 1, 2).sum(1),
    **{
        closure.__name__: closure
        for closure in (
            separate_inputs,
            one_call_for_everything,
            skip_connection,
            bare_products,
            derived_weights,
            periodic,
        )
    },
}
INTERACTING = {
    "centred": lambda s: s.net(s.x) - s.net(s.x).mean(0),
    "batch_statistics": lambda s: s.net[1:](s.net[0](s.x) / s.net[0](s.x).std(0)),
    "cumulative": lambda s: s.net(s.x).cumsum(0),
    "faint": lambda s: s.net(s.x) + 1e-6 * s.net(s.x).sum(0),
}


def flattened(output):
    parts = output if isinstance(output, tuple) else (output,)
    parts = (torch.view_as_real(part) if part.is_complex() else part for part in parts)
    return torch.cat([part.flatten().double() for part in parts])


def products_for_a_right_jacobian(setting, closures, tolerance=1e-11):
    def joined():
        return torch.cat([flattened(closure()) for closure in closures])

    jacobian, residual = dense_jacobian(joined, setting.parameters).double(), joined().detach()
    with linearized(setting.parameters, closures) as linearization:
        matrix, found = linearization.dense.whole()
        # The rows may come in any order, so compare what does not depend on it.
        pairs = (matrix, jacobian), (found * linearization.unit, residual)
        for ours, true in pairs:
            expected = jacobian.T @ true
            assert (matrix.T @ ours - expected).norm() <= tolerance * expected.norm()
        return linearization.counts.jvps + linearization.counts.vjps


@pytest.mark.slow
@pytest.mark.parametrize("name", READABLE)
def test_the_rows_cost_a_few_passes(name):
    setting = Setting()
    assert products_for_a_right_jacobian(setting, [lambda: READABLE[name](setting)]) <= 12


@pytest.mark.slow
@pytest.mark.parametrize("name", [*READABLE, "centred", "layer_norm"])
def test_the_rows_in_a_subspace_whole_and_in_pieces(name, monkeypatch):
    setting = Setting()
    if name == "layer_norm":
        setting.net.insert(1, nn.LayerNorm(9).double())
        setting.parameters = list(setting.net.parameters())

    def closure():
        return (READABLE | INTERACTING).get(name, READABLE["terms"])(setting)

    jacobian = dense_jacobian(lambda: flattened(closure()), setting.parameters)
    residual = flattened(closure()).detach()
    monkeypatch.setattr(rows, "_PIECE_ENTRIES", 300)
    monkeypatch.setattr(rows, "BATCH_ENTRIES", 200)
    for most_entries in dense.MAX_DENSE_ENTRIES, 0:
        monkeypatch.setattr(dense, "MAX_DENSE_ENTRIES", most_entries)
        with linearized(setting.parameters, closure) as linearization:
            basis = draw_basis(linearization, 50, step=0)
            gram, slope = linearization.dense_in(basis).normal_equations(None)
        columns = torch.stack([basis.expand(unit) for unit in torch.eye(basis.size).double()], 1)
        assert basis.size <= 50
        reduced = jacobian @ columns
        torch.testing.assert_close(gram, reduced.T @ reduced)
        torch.testing.assert_close(slope * linearization.unit, residual @ reduced)


def test_no_piece_is_larger_than_its_limit(monkeypatch):
    setting = Setting()
    monkeypatch.setattr(rows, "_PIECE_ENTRIES", 300)
    with linearized(setting.parameters, lambda: READABLE["terms"](setting)) as linearization:
        pieces = linearization.blocks.jacobians(draw_basis(linearization, 50, 0), most_entries=300)
        shapes = [piece.matrix.shape for *_, piece in pieces]
    assert max(shape.numel() for shape in shapes) <= 300
    assert sum(shape[0] for shape in shapes) == 104


@pytest.mark.parametrize("name", ["terms", "derived_weights", "periodic", "einsum"])
def test_a_large_graph_saves_less_for_the_same_product(name, monkeypatch):
    monkeypatch.setattr(routes, "LARGE_ENTRIES", 0)
    setting = Setting()
    jacobian = dense_jacobian(lambda: flattened(READABLE[name](setting)), setting.parameters)
    u = torch.randn_like(jacobian[0])
    with linearized(setting.parameters, lambda: READABLE[name](setting)) as linearization:
        assert type(linearization.graph) is routes.AutogradGraph
        torch.testing.assert_close(linearization.graph.jvp(u), jacobian @ u)


@pytest.mark.parametrize("name", ["terms", "cat", "func_hessian"])
def test_float32(name):
    setting = Setting(torch.float32)
    assert products_for_a_right_jacobian(setting, [lambda: READABLE[name](setting)], 1e-5) <= 12


@pytest.mark.slow
@pytest.mark.parametrize("name", INTERACTING)
def test_samples_that_interact_fall_back_on_products(name):
    setting = Setting()
    assert products_for_a_right_jacobian(setting, [lambda: INTERACTING[name](setting)]) > 80


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1e-4, 1e-12])
def test_samples_that_interact_in_weak_columns_alone_are_noticed(dtype, unit):
    strong, weak = torch.randn(2, 120, 20, dtype=dtype)
    x = torch.zeros(40, dtype=dtype, requires_grad=True)
    with linearized([x], lambda: strong @ x[:20] + (unit * weak @ x[20:]).cumsum(0) - 1) as found:
        matrix, _ = found.dense.whole()
    expected = weak.cumsum(0).double().norm(dim=0)
    torch.testing.assert_close(matrix[:, 20:].norm(dim=0) / unit, expected, rtol=1e-5, atol=0)


def test_parameters_of_other_layers_cost_a_product_each():
    setting = Setting()
    setting.net.insert(1, nn.LayerNorm(9).double())
    setting.parameters = list(setting.net.parameters())
    assert 18 < products_for_a_right_jacobian(setting, [lambda: setting.net(setting.x)]) < 25


@pytest.mark.slow
@given(st.lists(st.sampled_from([*READABLE, *INTERACTING]), min_size=1, max_size=3), st.randoms())
def test_row_blocks_of_any_kinds(names, random):
    torch.manual_seed(random.randrange(1000))
    setting = Setting()
    closures = [lambda name=name: (READABLE | INTERACTING)[name](setting) for name in names]
    products_for_a_right_jacobian(setting, closures)


def test_a_layout_that_changes_is_traced_again():
    """The closure, its calls and its shapes stay the same."""
    setting, order = Setting(), torch.arange(80)

    def closure():
        return setting.net(setting.x).flatten()[order]

    optimizer = LMMM(setting.parameters)
    for _ in range(3):
        jacobian = dense_jacobian(closure, setting.parameters)
        (matrix, _), counts = optimizer._stepper.inspect(
            optimizer._describe(closure), lambda seen: (seen.dense.whole(), seen.counts)
        )
        assert counts.vjps < 10
        torch.testing.assert_close(matrix.T @ matrix, jacobian.T @ jacobian)
        order.copy_(torch.randperm(80))
