"""LMMM as any other optimizer under the real trainers, against a plain loop."""

import os
import pickle
import subprocess
import sys
from functools import partial

import pytest
import torch
from torch import nn
from torch.nn import functional
from torch.utils.data import DataLoader, TensorDataset

import ddp_worker
from support import ROOT, descend, flat, regression
from torch_lmmm import LMMM, Box, NonNegative

# Advice about loaders and deprecations within these libraries is not ours to act on.
pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore:::lightning", "ignore:.*pin_memory"),
    pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning"),
]


def problem():
    torch.manual_seed(0)
    model, x, y = regression(3, 16, 2, samples=320, dtype=torch.float32)
    return model, DataLoader(TensorDataset(x, y), batch_size=16)


def constrained(model):
    sets = {"2.weight": NonNegative()}
    model[2].weight.data.abs_()
    return LMMM(model.named_parameters(), projection=sets, weight_decay=0.01)


def error(model):
    x, y = problem()[1].dataset.tensors
    return functional.mse_loss(model(x), y) / y.var()


def accumulated_and_clipped(epochs):
    """Two batches to a step, and a norm of at most 0.5."""
    model, loader = problem()
    optimizer = constrained(model)
    for number, (x, y) in enumerate([*loader] * epochs):
        (functional.mse_loss(model(x), y) / 2).backward()
        if number % 2:
            nn.utils.clip_grad_norm_(model.parameters(), 0.5)
            optimizer.step()
            optimizer.zero_grad()
    return flat(model.parameters())


def fit_with_lightning(folder, epochs, resume=None, is_mixed=False):
    import lightning
    from lightning.pytorch.plugins import MixedPrecision

    model, loader = problem()

    class Module(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.model = model

        def configure_optimizers(self):
            return optimizer

        def training_step(self, batch):
            return functional.mse_loss(model(batch[0]), batch[1])

    optimizer = constrained(model)
    # Without a GPU, the flag precision="16-mixed" would fall back to bfloat16.
    plugins = [MixedPrecision("16-mixed", "cpu", torch.GradScaler("cpu"))] if is_mixed else []
    options = {"accumulate_grad_batches": 2, "gradient_clip_val": 0.5, "plugins": plugins}
    trainer = lightning.Trainer(max_epochs=epochs, accelerator="cpu", barebones=True, **options)
    trainer.fit(Module(), loader, ckpt_path=resume)
    trainer.save_checkpoint(folder / f"{epochs}.ckpt")
    return model


@pytest.mark.parametrize("is_mixed", [False, True])
def test_lightning_accumulates_clips_and_resumes(tmp_path, is_mixed):
    whole = fit_with_lightning(tmp_path, 6, is_mixed=is_mixed)
    assert error(whole) < 0.1 and whole[2].weight.min() == 0
    assert is_mixed or torch.equal(flat(whole.parameters()), accumulated_and_clipped(6))
    fit_with_lightning(tmp_path, 2, is_mixed=is_mixed)
    resumed = fit_with_lightning(tmp_path, 6, tmp_path / "2.ckpt", is_mixed)
    assert torch.equal(flat(resumed.parameters()), flat(whole.parameters()))


def test_accelerate_accumulates_clips_and_resumes(tmp_path):
    from accelerate import Accelerator

    for is_resumed in (False, True):
        accelerator = Accelerator(cpu=True, gradient_accumulation_steps=2)
        model, loader = problem()
        model, optimizer, loader = accelerator.prepare(model, constrained(model), loader)
        if is_resumed:
            accelerator.load_state(tmp_path)
        for x, y in loader:
            with accelerator.accumulate(model):
                accelerator.backward(functional.mse_loss(model(x), y))
                if accelerator.sync_gradients:
                    accelerator.clip_grad_norm_(model.parameters(), 0.5)
                optimizer.step()
                optimizer.zero_grad()
        accelerator.save_state(tmp_path)
    assert torch.equal(flat(model.parameters()), accumulated_and_clipped(2))


@pytest.mark.parametrize("how", ["instance", "class"])
def test_the_hugging_face_trainer_warms_up_from_zero_learns_and_resumes(tmp_path, how):
    import transformers

    def fit(resume=None):
        torch.manual_seed(0)
        sizes = {"n_layer": 1, "n_embd": 32, "n_head": 2, "vocab_size": 16, "n_positions": 8}
        config = transformers.GPT2Config(**sizes, bos_token_id=0, eos_token_id=0)
        model, rows = (
            transformers.GPT2LMHeadModel(config),
            (torch.arange(8) + torch.randint(16, (320, 1))) % 16,
        )
        arguments = transformers.TrainingArguments(
            tmp_path,
            max_steps=40,
            warmup_steps=3,
            save_steps=20,
            weight_decay=0.01,
            use_cpu=True,
            report_to=[],
            disable_tqdm=True,
        )
        if how == "class":
            given = {"optimizer_cls_and_kwargs": (LMMM, {"projection": Box(-1, 1)})}
        else:
            given = {
                "optimizers": (
                    LMMM(model.named_parameters(), projection={"*.ln_f.weight": Box(-1, 1)}),
                    None,
                )
            }
        data = [{"input_ids": row, "labels": row} for row in rows]
        transformers.Trainer(model, arguments, train_dataset=data, **given).train(resume)
        assert model.eval()(rows, labels=rows).loss < 1  # Chance has 2.77.
        assert model.transformer.ln_f.weight.max() == 1
        return flat(model.parameters())

    assert torch.equal(fit(), fit(str(tmp_path / "checkpoint-20")))


def test_skorch_takes_the_plain_loops_steps_and_pickles_in_mid_run():
    from skorch import NeuralNetRegressor

    (model, loader), (expected, _) = problem(), problem()
    make = partial(NeuralNetRegressor, optimizer=LMMM, batch_size=16, train_split=None, verbose=0)
    groups = [("2.weight", {"projection": NonNegative()})]
    with pytest.warns(UserWarning, match="lr=0.01 looks like.*Use lr=1"):
        make(model).initialize()
    for network in model, expected:
        network[2].weight.data.abs_()
    net = make(model, lr=1, max_epochs=2, optimizer__param_groups=groups).fit(
        *loader.dataset.tensors
    )
    net = pickle.loads(pickle.dumps(net))
    held, free = (
        [expected[2].weight],
        [p for n, p in expected.named_parameters() if n != "2.weight"],
    )
    descend(expected, LMMM([{"params": held, **groups[0][1]}, {"params": free}]), [*loader] * 2)
    assert torch.equal(flat(net.module_.parameters()), flat(expected.parameters()))
    before = error(net.module_)
    assert error(net.partial_fit(*loader.dataset.tensors).module_) < before


def test_two_ranks_of_ddp_stay_identical_resume_and_take_the_steps_of_one_process(tmp_path):
    environment = os.environ | {"GLOO_SOCKET_IFNAME": "lo" if sys.platform == "linux" else "lo0"}
    command = [sys.executable, ROOT / "tests/ddp_worker.py", tmp_path]
    workers = [subprocess.Popen([*command, str(rank)], env=environment) for rank in range(2)]
    try:
        assert [worker.wait(200) for worker in workers] == [0, 0]
    finally:
        for worker in workers:
            worker.kill()
    first, *others = (run for rank in range(2) for run in torch.load(tmp_path / f"{rank}.pt"))
    assert len(others) == 3 and all(torch.equal(first, other) for other in others)
    torch.testing.assert_close(first, ddp_worker.run(None, False), rtol=0, atol=1e-6)
