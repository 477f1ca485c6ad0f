"""The docs' code runs, in the checkout and from an installed package."""

import os
import re
import shutil
import subprocess

import pytest

from support import ROOT, run_script

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def code_of(page):
    return "\n".join(
        re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)
    )


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if code_of(page)], ids=lambda p: p.name)
def test_a_pages_samples_run_and_their_assertions_hold(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("DDE_BACKEND", "pytorch")
    assert "assert " in code_of(page)
    exec(compile(code_of(page), page.name, "exec"), {"__name__": "sample"})


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```", "", page.read_text(encoding="utf-8"), flags=re.DOTALL)
    for target in re.findall(r"\]\((?!http|#)([^)#]+)", prose):
        assert (page.parent / target).exists(), target


@pytest.mark.slow
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_the_installed_package_runs_the_readmes_sample(source, tmp_path):
    pytest.importorskip("build")
    copy, site = tmp_path / "copy", tmp_path / "site"
    shutil.copytree(
        ROOT / "torch_lmmm", copy / "torch_lmmm", ignore=shutil.ignore_patterns("*.pyc")
    )
    for name in ("setup.cfg", "pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, copy)
    if source == "wheel":
        run_script("-m", "build", "--wheel", "--no-isolation", copy)
        (package,) = (copy / "dist").glob("*.whl")
    else:
        identity = ["-c", "user.name=test", "-c", "user.email=test@example.com"]
        for command in (["init"], ["add", "."], [*identity, "commit", "-m", "Copy"]):
            subprocess.run(["git", *command], cwd=copy, check=True, capture_output=True)
        package = f"git+{copy.as_uri()}"
    offline = ["--no-deps", "--no-index", "--no-build-isolation"]
    run_script("-m", "pip", "install", *offline, "--target", site, package)
    sample = code_of(PAGES[0]) + "\nimport torch_lmmm; print(torch_lmmm.__file__)"
    output = run_script("-c", sample, cwd=tmp_path, env=os.environ | {"PYTHONPATH": str(site)})
    assert str(site) in output
    assert (site / "torch_lmmm/py.typed").exists()
