"""Residual closures under Lightning and Accelerate, with the real libraries."""

import sys

import pytest
import torch
from torch.utils.data import DataLoader, TensorDataset

from support import flat, regression
from torch_lmmm import LMMM, NonNegative

# Advice about loaders and deprecations within these libraries is not ours to act on.
pytestmark = [
    pytest.mark.filterwarnings("ignore:::lightning"),
    pytest.mark.filterwarnings("ignore::DeprecationWarning"),
    pytest.mark.filterwarnings("ignore::FutureWarning"),
]


def setup_problem():
    torch.manual_seed(0)
    model, x, y = regression(3, 8, 1, samples=120, dtype=torch.float32)
    return (
        model,
        DataLoader(TensorDataset(x, y), batch_size=60),
        lambda: (model(x) - y).square().mean(),
    )


def make_optimizer(model):
    return LMMM(model.parameters(), projection=lambda t: t.clamp(-2, 2))


def fit_with_lightning(folder, epochs, resume=None):
    import lightning

    model, loader, error = setup_problem()

    class Module(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.model, self.automatic_optimization = model, False

        def configure_optimizers(self):
            return make_optimizer(model)

        def training_step(self, batch):
            x, y = batch
            optimizer = self.optimizers()
            before = optimizer.step(closure=lambda: model(x) - y)
            assert optimizer.last_step.loss <= before
            return

    trainer = lightning.Trainer(
        default_root_dir=folder, max_epochs=epochs, accelerator="cpu", barebones=True
    )
    trainer.fit(Module(), loader, ckpt_path=resume)
    return trainer, model, error


@pytest.mark.slow
def test_lightning_trains_checkpoints_and_resumes(tmp_path):
    _, whole, error = fit_with_lightning(tmp_path, 12)
    assert error() < 0.1 * setup_problem()[2]()
    fit_with_lightning(tmp_path, 5)[0].save_checkpoint(tmp_path / "half.ckpt")
    _, resumed, _ = fit_with_lightning(tmp_path, 12, tmp_path / "half.ckpt")
    assert torch.equal(flat(resumed.parameters()), flat(whole.parameters()))


def fit_with_accelerate(epochs, load=None, save=None):
    from accelerate import Accelerator

    accelerator = Accelerator(cpu=True)
    model, loader, error = setup_problem()
    model, optimizer, loader = accelerator.prepare(model, make_optimizer(model), loader)
    if load:
        accelerator.load_state(load)
    for _ in range(epochs):
        for x, y in loader:
            optimizer.step(lambda x=x, y=y: model(x) - y)
    if save:
        accelerator.save_state(save)
    return model, error


@pytest.mark.slow
def test_accelerate_trains_checkpoints_and_resumes(tmp_path):
    whole, error = fit_with_accelerate(12)
    assert error() < 0.1 * setup_problem()[2]()
    fit_with_accelerate(5, save=tmp_path)
    resumed, _ = fit_with_accelerate(7, load=tmp_path)
    assert torch.equal(flat(resumed.parameters()), flat(whole.parameters()))


def test_accelerate_may_not_drop_the_closures_of_an_accumulation():
    from accelerate import Accelerator

    accelerator = Accelerator(cpu=True, gradient_accumulation_steps=2)
    model, loader, error = setup_problem()
    optimizer, start = accelerator.prepare(LMMM(model.parameters())), error()
    closures = [lambda x=x, y=y: model(x) - y for x, y in loader]
    with pytest.raises(ValueError, match="drops 1 of each 2 closures"):
        for closure in closures:
            with accelerator.accumulate(model):
                optimizer.step(closure)
    assert error() == start
    optimizer.step(closures)
    assert error() < start


def scheduled_loop():
    """A network, its loader, and its optimizer and scheduler for two epochs."""
    torch.manual_seed(0)
    model, x, y = regression(20, 60, 60, 20, samples=640, dtype=torch.float32)
    optimizer = LMMM(model.named_parameters(), projection={"4.weight": NonNegative()})
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 20)
    return model, DataLoader(TensorDataset(x, y), batch_size=64), optimizer, scheduler


def in_a_plain_loop():
    model, loader, optimizer, scheduler = scheduled_loop()
    for x, y in [*loader] * 2:
        optimizer.step(lambda x=x, y=y: model(x) - y)
        scheduler.step()
    assert optimizer.last_step.solver == "stochastic"
    return flat(model.parameters())


@pytest.mark.slow
def test_lightning_with_a_scheduler_and_its_monitor_resumes_into_the_plain_loops_steps(tmp_path):
    import lightning
    from lightning.pytorch.callbacks import LearningRateMonitor
    from lightning.pytorch.loggers import CSVLogger

    class Module(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.automatic_optimization = False
            self.model, self.loader, *self.parts = scheduled_loop()

        def configure_optimizers(self):
            return dict(zip(("optimizer", "lr_scheduler"), self.parts, strict=True))

        def training_step(self, batch):
            self.optimizers().step(closure=lambda: self.model(batch[0]) - batch[1])
            self.lr_schedulers().step()

    for epochs in (1, 2):
        module, monitor = Module(), LearningRateMonitor("step")
        options = {"logger": CSVLogger(tmp_path), "callbacks": [monitor], "log_every_n_steps": 1}
        trainer = lightning.Trainer(
            max_epochs=epochs, accelerator="cpu", enable_checkpointing=False, **options
        )
        trainer.fit(module, module.loader, ckpt_path=tmp_path / "1.ckpt" if epochs > 1 else None)
        trainer.save_checkpoint(tmp_path / f"{epochs}.ckpt")
    assert monitor.lrs["lr-LMMM"][0] == pytest.approx(0.5)
    assert torch.equal(flat(module.parameters()), in_a_plain_loop())


@pytest.mark.slow
def test_accelerate_with_a_scheduler_resumes_into_the_plain_loops_steps(tmp_path):
    from accelerate import Accelerator

    for is_resumed in (False, True):
        accelerator = Accelerator(cpu=True)
        model, loader, optimizer, scheduler = accelerator.prepare(*scheduled_loop())
        if is_resumed:
            accelerator.load_state(tmp_path)
        for x, y in loader:
            optimizer.step(lambda x=x, y=y, model=model: model(x) - y)
            scheduler.step()
        accelerator.save_state(tmp_path)
    assert torch.equal(flat(model.parameters()), in_a_plain_loop())


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:DTensor random operators")  # In torch 2.6.
@pytest.mark.parametrize("way", ["distribute_module", "fully_shard"])
def test_sharded_parameters_are_refused(way, tmp_path, monkeypatch):
    from torch.distributed import device_mesh, fsdp, tensor

    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo" if sys.platform == "linux" else "lo0")
    store = torch.distributed.FileStore(str(tmp_path / "store"), 1)
    torch.distributed.init_process_group("gloo", store=store, rank=0, world_size=1)
    try:
        model, mesh = torch.nn.Linear(3, 2), device_mesh.init_device_mesh("cpu", (1,))
        if way == "fully_shard":
            fsdp.fully_shard(model, mesh=mesh)
        else:
            tensor.distribute_module(model, mesh)
        for closure in None, lambda: model(torch.ones(4, 3)):
            with pytest.raises(TypeError, match="'weight' is sharded.*process_group"):
                LMMM(model.named_parameters()).step(closure)
    finally:
        torch.distributed.destroy_process_group()
