import configparser
import contextlib
import gc
import os
import re
from pathlib import Path

import pytest
import torch
from hypothesis import HealthCheck, settings

import emulation
from on_device import OnDevice

settings.register_profile(
    "quick",
    max_examples=20,
    deadline=None,
    derandomize=True,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")
if "PYTEST_XDIST_WORKER" in os.environ:  # Threads of several workers would fight for the cores.
    os.environ["OMP_NUM_THREADS"] = "1"
    torch.set_num_threads(1)


def optional_modules():
    (config := configparser.ConfigParser()).read(Path(__file__).parent.parent / "setup.cfg")
    lines = "\n".join(config["options.extras_require"].values()).replace("-", "_")
    return {*re.findall(r"^\w+", lines, re.MULTILINE), "cooper", "sklearn", "numpy"}


def skip_reason(error):
    error = error.__cause__ if isinstance(error, pytest.Collector.CollectError) else error
    if isinstance(error, ModuleNotFoundError) and error.name in optional_modules():
        return f"needs {error.name}"
    return None


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report(collector):
    report = yield
    if report.failed and (reason := skip_reason(report.call.excinfo.value)):
        report.outcome, report.longrepr = "skipped", (str(collector.path), 0, reason)
    return report


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item, call):
    report = yield
    if report.failed and call.excinfo and (reason := skip_reason(call.excinfo.value)):
        report.outcome, report.longrepr = "skipped", (str(item.path), 0, reason)
    return report


def pytest_addoption(parser):
    parser.addoption("--device", help="for the tests' tensors: cuda, cuda:1, ... or emulated")


def pytest_configure(config):
    stack, device = contextlib.ExitStack(), config.getoption("--device")
    config.add_cleanup(stack.close)
    if device:
        stack.enter_context(emulation.cuda() if device == "emulated" else OnDevice(device))


def pytest_collection_finish():
    """The garbage collector need not go through the large libraries again and again."""
    gc.freeze()


def pytest_collectstart():
    """Some modules draw their data as they are imported, before any fixture runs."""
    torch.manual_seed(0)


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.fixture(autouse=True)
def torch_defaults():
    """DeepXDE changes the default dtype, and on a machine with a GPU the default device."""
    yield
    torch.set_default_dtype(torch.float32)
    torch.set_default_device(None)


@pytest.fixture(params=[torch.float32, torch.float64], ids=["float32", "float64"])
def dtype(request):
    return request.param
