"""Runs the core tests on a given release of torch, in a virtual environment of their own.

Tests that need a larger package, such as a trainer, are skipped there.
"""

import argparse
import os
import subprocess
import tempfile
import venv
from pathlib import Path

ROOT = Path(__file__).parent.parent


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, epilog="Other arguments go to pytest.")
    parser.add_argument("version", help="such as 2.6, 2.14.1 or newest")
    parser.add_argument("--venv", type=Path, help="keep the environment here, and reuse it")
    args, for_pytest = parser.parse_known_args()
    torch = ["--upgrade", "torch"] if args.version == "newest" else [f"torch=={args.version}.*"]
    with tempfile.TemporaryDirectory() as scratch:
        folder = (args.venv or Path(scratch)).resolve()
        python = folder / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
        if not python.exists():
            venv.create(folder, with_pip=True)
        packages = [
            *torch,
            "tqdm",
            "hypothesis",
            "pytest",
            "pytest-xdist",
            "scikit-learn",
            "statsmodels",
        ]
        for arguments in (
            ["-m", "pip", "install", "--quiet", *packages],
            ["-c", "import torch; print('torch', torch.__version__)"],
            ["-m", "pytest", *for_pytest],
        ):
            environment = os.environ | {"PYTHONPATH": str(ROOT)}
            if code := subprocess.run([python, *arguments], cwd=ROOT, env=environment).returncode:
                raise SystemExit(code)


if __name__ == "__main__":
    main()
