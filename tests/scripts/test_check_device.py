import subprocess
import sys

import pytest
import torch

import check_device
from device_checks import Fails, Setting, solving, training
from support import ROOT
from torch_lmmm import LMMM

HEADERS = {"images-idx3": [2051, 1100, 28, 28], "labels-idx1": [2049, 1100]}


@pytest.fixture
def setting(tmp_path):
    """With files in MNIST's format, so that nothing is fetched."""
    (raw := tmp_path / "MNIST/raw").mkdir(parents=True)
    for kind, header in HEADERS.items():
        values = torch.randint(10, header[1:]).flatten().tolist()
        content = b"".join(number.to_bytes(4, "big") for number in header) + bytes(values)
        for part in "train", "t10k":
            (raw / f"{part}-{kind}-ubyte").write_bytes(content)
    return Setting("cpu:0", True, tmp_path, tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("device", ["cpu", "emulated"])
def test_every_stage_passes(device, setting):
    pytest.importorskip("torchvision")
    flags = ["--small", "--data", setting.data, "--out", setting.out]
    command = [sys.executable, ROOT / "scripts/check_device.py", device, *flags]
    done = subprocess.run(command, capture_output=True, text=True, cwd=setting.out)
    rows = [line.strip("| ").split(" | ") for line in done.stdout.splitlines()[5:] if line]
    assert not done.returncode, done.stdout + done.stderr
    assert {stage for stage, _, verdict, _ in rows if verdict == "holds"} == {*check_device.STAGES}


@pytest.mark.slow
def test_a_stage_that_runs_out_of_time_fails(setting):
    rows = check_device.run("solving", setting, 0.01)
    assert rows == [["solving", "all", "FAILS", "the stage's 0.01 s were over"]]


def test_a_device_that_trains_a_tenth_slower_fails(setting, monkeypatch):
    monkeypatch.setattr(torch.backends.mkldnn, "enabled", True)  # To have it put back.
    rates = iter([1.0, 0.9])
    monkeypatch.setattr(training, "LMMM", lambda *a, **k: LMMM(*a, lr=next(rates), **k))
    with pytest.raises(Fails, match="its gain is off"):
        training.checks(setting)["MLP from .grad in float32"]()


def test_a_device_that_leaves_a_set_fails(setting, monkeypatch):
    monkeypatch.setattr(solving, "LMMM", lambda parameters, projection: LMMM(parameters))
    with pytest.raises(Fails, match="outside its set"):
        solving.checks(setting)["the set non-negative"]()


@pytest.mark.slow
def test_the_tests_go_to_a_device_and_skip_what_lacks_a_package(tmp_path):
    (tmp_path / "conftest.py").write_text("from tests.conftest import *")
    for name in "skorch", "chardet":  # The second is listed with a version.
        (tmp_path / f"{name}.py").write_text(f"raise ModuleNotFoundError(name='{name}')")
        (tmp_path / f"test_{name}.py").write_text(f"import {name}")
    (tmp_path / "test_place.py").write_text(
        "import torch\ndef test():\n    assert torch.randn(2, requires_grad=True).is_meta"
    )
    paths = f"pythonpath={tmp_path} {ROOT} {ROOT / 'tests'} {ROOT / 'scripts'}"
    command = [sys.executable, "-m", "pytest", "-o", paths, "--device", "meta"]
    output = subprocess.run(command, capture_output=True, text=True, cwd=tmp_path).stdout
    assert "1 passed, 2 skipped" in output, output
