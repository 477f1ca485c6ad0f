"""The stochastic step on a real GPU. These are skipped without one."""

import copy
import io
import warnings

import pytest
import torch
from torch import nn
from torch.nn import functional

import torch_lmmm as lmmm
from support import flat
from torch_lmmm import LMMM

pytestmark = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs CUDA")
SETS = {
    "free": None,
    "box": lmmm.Box(-0.05, 0.1),
    "signs": lmmm.Box(torch.zeros(160)),
    "rows": lmmm.L2Ball(0.5, dim=1),
    "l1": lmmm.L1Ball(3, dim=1),
    "simplex": lmmm.Simplex(dim=0),
    "sphere": lmmm.Sphere(dim=0),
    "function": torch.triu,
    "spectral": lmmm.SpectralBall(0.7),
    "nuclear": lmmm.NuclearBall(10),
    "orthogonal": lmmm.Orthogonal(),
    "psd": lmmm.PSD(),
}
WITHOUT_DECOMPOSITIONS = list(SETS)[:8]


def problem(name, device="cuda", dtype=torch.float32, **options):
    torch.manual_seed(0)
    layers = nn.Linear(20, 160), nn.Linear(160, 160), nn.Linear(160, 4)
    model = nn.Sequential(layers[0], nn.Tanh(), layers[1], nn.Tanh(), layers[2]).to(device, dtype)
    x = torch.randn(64, 128, 20)
    data = list(zip(x.to(device, dtype), x[..., :4].sin().to(device, dtype), strict=True))
    optimizer = LMMM(model.named_parameters(), projection={"2.weight": SETS[name]}, **options)
    return model, optimizer, data


def train(model, optimizer, data):
    for x, y in data:
        optimizer.zero_grad()
        (loss := functional.mse_loss(model(x), y)).backward()
        optimizer.step()
    return loss.detach()


@pytest.mark.parametrize("name", SETS)
def test_it_takes_the_cpus_steps(name):
    runs = [problem(name, device, torch.float64) for device in ("cuda", "cpu")]
    for model, optimizer, data in runs:
        train(model, optimizer, data[:20])
    found, expected = (flat(model.parameters()).cpu() for model, *_ in runs)
    torch.testing.assert_close(found, expected, rtol=0, atol=1e-5)


@pytest.mark.parametrize("name", SETS)
def test_it_learns_and_stays_feasible_with_tf32_allowed(name):
    model, optimizer, data = problem(name)
    torch.set_float32_matmul_precision("high")
    try:
        assert train(model, optimizer, data) < 0.5 * data[-1][1].var()
    finally:
        torch.set_float32_matmul_precision("highest")
    weight = model[2].weight.detach().cpu().double()
    assert ((SETS[name] or torch.clone)(weight) - weight).norm() <= 3e-6 * weight.norm()


@pytest.mark.parametrize("name", WITHOUT_DECOMPOSITIONS)
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_it_waits_only_when_it_decomposes(name, dtype):
    model, optimizer, data = problem(name, dtype=dtype, weight_decay=0.1, l2_penalty=1e-4)
    optimizer.add_param_group(
        {"params": [("idle", torch.ones(4).cuda().requires_grad_())], "lr": 0.5}
    )
    train(model, optimizer, data[:33])
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Synchronization debug mode")
        torch.cuda.set_sync_debug_mode("error")
    try:
        loss = train(model, optimizer, data[33:])
    finally:
        torch.cuda.set_sync_debug_mode("default")
    assert loss < 0.5 * data[-1][1].var()


@pytest.mark.parametrize("name", ["free", "sphere"])
def test_a_gradient_that_is_not_finite_changes_nothing_and_is_reported(name):
    model, optimizer, data = problem(name, weight_decay=0.1)
    train(model, optimizer, data[:20])
    before = flat(model.parameters())
    model[0].bias.grad[0] = torch.nan
    optimizer.step()
    assert torch.equal(flat(model.parameters()), before) and not optimizer.last_step.accepted
    with pytest.warns(RuntimeWarning, match="skipped a step"):
        assert train(model, optimizer, data[20:]) < 0.5 * data[-1][1].var()


def test_it_resumes_bit_for_bit_from_a_checkpoint_on_the_host():
    model, optimizer, data = problem("rows")
    train(model, optimizer, data[:20])
    torch.save((model.state_dict(), optimizer.state_dict()), file := io.BytesIO())
    train(model, optimizer, data[20:])
    resumed = problem("rows")[:2]
    for part, state in zip(resumed, torch.load(io.BytesIO(file.getvalue()), "cpu"), strict=True):
        part.load_state_dict(state)
    train(*resumed, data[20:])
    assert torch.equal(flat(resumed[0].parameters()), flat(model.parameters()))


def test_parameters_on_two_devices():
    near, far = torch.zeros(3, requires_grad=True), torch.zeros(3, 3).cuda().requires_grad_()
    optimizer = LMMM([near, far], projection=lmmm.Box(upper=0.5))
    for _ in range(100):
        optimizer.zero_grad()
        ((near - 1).square().sum() + (far - 1).square().sum().cpu()).backward()
        optimizer.step()
    assert near.min() == far.min().cpu() == 0.5


def transformer():
    layer = nn.TransformerEncoderLayer(64, 2, 64, dropout=0.1, batch_first=True)
    return nn.Sequential(nn.Linear(8, 64), layer, nn.Linear(64, 8)).cuda()


def test_a_grad_scaler_in_float16():
    model, scaler = transformer(), torch.GradScaler(init_scale=2.0**30)
    optimizer = LMMM(model.named_parameters(), projection={"2.weight": lmmm.Box(-0.1, 0.1)})
    for x in torch.randn(80, 16, 32, 8).cuda():
        optimizer.zero_grad()
        with torch.autocast("cuda"):
            loss = functional.mse_loss(model(x), x)
        scaler.scale(loss).backward()
        scaler.step(optimizer)
        scaler.update()
    assert loss < 0.05 and scaler.get_scale() < 2**30


@pytest.mark.parametrize("is_mixed", [False, True])
def test_a_trial_repeats_the_dropout_of_fused_attention(is_mixed):
    model = transformer()
    optimizer = LMMM(model.parameters(), solver="stochastic")
    call = torch.autocast("cuda", torch.bfloat16, is_mixed)
    for x in torch.randn(20, 16, 32, 8).cuda():
        random = torch.cuda.get_rng_state()
        optimizer.step(call(lambda x=x: model(x).float() - x))
        torch.cuda.set_rng_state(random)
        again = call(lambda x=x: copy.deepcopy(model)(x).float() - x)()
        assert 0.5 * again.square().sum().item() == pytest.approx(optimizer.last_step.loss, 1e-5)
