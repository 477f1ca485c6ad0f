"""Checks the package on a device against the CPU, times it there, and runs the MNIST examples.

It needs no network and no installation, and ends within nine minutes. It exits with 1 if a check
fails. One that lacks a package is skipped.
"""

import argparse
import contextlib
import multiprocessing
import sys
import time
import traceback
from multiprocessing.connection import Connection
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
sys.path[1:1] = [str(ROOT), str(ROOT / "examples")]

import torch

import emulation
from device_checks import Fails, Setting, Skipped, mnist, solving, speed, training
from report import hardware, table

# Each stage's checks, and its limit in seconds.
STAGES = {
    "training": (training.checks, 110),
    "solving": (solving.checks, 50),
    "steps": (speed.of_steps, 150),
    "lm": (speed.of_lm, 50),
    "examples": (mnist.checks, 150),
}
HOLDS, FAILS, SKIPPED = "holds", "FAILS", "skipped"
EMULATED = "emulated"


def work(stage: str, setting: Setting, pipe: Connection) -> None:
    """In the stage's own process. It sends the checks' names, and then each one's outcome."""
    torch.set_num_threads(1)  # The CPU's results must not depend on the number of cores.
    is_emulated = setting.device == EMULATED
    checks = STAGES[stage][0](setting._replace(device="cpu:0") if is_emulated else setting)
    pipe.send(list(checks))
    for check in checks.values():
        try:
            with emulation.cuda() if is_emulated else contextlib.nullcontext():
                pipe.send((HOLDS, check()))
        except (Skipped, ModuleNotFoundError) as reason:
            pipe.send((SKIPPED, str(reason)))
        except Fails as measured:
            pipe.send((FAILS, str(measured)))
        except (Exception, SystemExit) as error:
            traceback.print_exc()
            pipe.send((FAILS, repr(error)[:120]))


def run(stage: str, setting: Setting, seconds: float) -> list[list[str]]:
    """The table's rows. A crash or a hang loses only the checks that the stage had not reached."""
    # A server that has imported torch, and has never touched the device, starts processes fastest.
    context = multiprocessing.get_context("forkserver" if sys.platform == "linux" else "spawn")
    context.set_forkserver_preload(["torch", "torch._dynamo"])
    (reader, writer), received = context.Pipe(duplex=False), []
    process = context.Process(target=work, args=(stage, setting, writer))
    end, fate = time.monotonic() + seconds, f"the stage's {seconds:g} s were over"
    process.start()
    writer.close()
    try:
        while reader.poll(max(0, end - time.monotonic())):
            received.append(reader.recv())
    except EOFError:
        fate = "the stage's process has crashed"
    finally:
        process.kill()
        process.join()
        reader.close()
    names, *outcomes = received or [["all"]]
    outcomes += [(FAILS, fate)] * (len(names) - len(outcomes))
    return [[stage, name, *outcome] for name, outcome in zip(names, outcomes, strict=True)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("device", help=f"such as cuda, cuda:1, mps, cpu or {EMULATED}")
    parser.add_argument("--stages", nargs="+", choices=STAGES, default=list(STAGES))
    parser.add_argument("--small", action="store_true", help="sizes that suit a CPU")
    parser.add_argument("--data", type=Path, default=Path("data"), metavar="DIR")
    parser.add_argument("--out", type=Path, default=Path("out"), metavar="DIR")
    args = parser.parse_args()
    try:
        device = torch.zeros(1, device="cpu" if args.device == EMULATED else args.device).device
    except (RuntimeError, AssertionError, ImportError) as error:
        parser.error(f"{args.device} is not usable with this torch ({error})")
    setting, rows = Setting(args.device, args.small, args.data, args.out), []
    for stage in args.stages:
        print(f"{stage}, for at most {STAGES[stage][1]} s", file=sys.stderr, flush=True)
        rows += run(stage, setting, STAGES[stage][1])
    name = torch.cuda.get_device_name(device) if device.type == "cuda" else args.device
    print(f"\n{name}, beside {hardware()}\n")
    print(table(["stage", "check", "verdict", "measured"], rows))
    raise SystemExit(any(row[2] == FAILS for row in rows))


if __name__ == "__main__":
    main()
