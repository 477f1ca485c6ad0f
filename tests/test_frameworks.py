"""Lightning and Accelerate, with the real libraries."""

import pytest
import torch
from torch.utils.data import DataLoader, TensorDataset

from support import flat, regression
from torch_lmmm import LMMM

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


def fit_with_lightning(folder, epochs, resume=None, manual=True, returns_loss=False):
    import lightning

    model, loader, error = setup_problem()

    class Module(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.model, self.automatic_optimization = model, not manual

        def configure_optimizers(self):
            return make_optimizer(model)

        def training_step(self, batch):
            x, y = batch
            if not manual:
                return (model(x) - y).square().mean() if returns_loss else model(x) - y
            optimizer = self.optimizers()
            before = optimizer.step(closure=lambda: model(x) - y)
            assert optimizer.last_step.loss <= before
            return None

    trainer = lightning.Trainer(
        default_root_dir=folder, max_epochs=epochs, accelerator="cpu", barebones=True
    )
    trainer.fit(Module(), loader, ckpt_path=resume)
    return trainer, model, error


def test_lightning_trains_checkpoints_and_resumes(tmp_path):
    _, whole, error = fit_with_lightning(tmp_path, 12)
    assert error() < 0.1 * setup_problem()[2]()
    fit_with_lightning(tmp_path, 5)[0].save_checkpoint(tmp_path / "half.ckpt")
    _, resumed, _ = fit_with_lightning(tmp_path, 12, tmp_path / "half.ckpt")
    assert torch.equal(flat(resumed.parameters()), flat(whole.parameters()))


@pytest.mark.parametrize("returns_loss", [False, True])
def test_lightnings_automatic_optimisation_is_shown_the_way(tmp_path, returns_loss):
    with pytest.raises(ValueError, match="automatic_optimization = False"):
        fit_with_lightning(tmp_path, 1, manual=False, returns_loss=returns_loss)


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


def test_accelerate_trains_checkpoints_and_resumes(tmp_path):
    whole, error = fit_with_accelerate(12)
    assert error() < 0.1 * setup_problem()[2]()
    fit_with_accelerate(5, save=tmp_path)
    resumed, _ = fit_with_accelerate(7, load=tmp_path)
    assert torch.equal(flat(resumed.parameters()), flat(whole.parameters()))
