"""Imports point one way, as docs/development.md says."""

import ast
import re

import pytest

import torch_lmmm
from support import ROOT
from torch_lmmm.stochastic.constants import CONSTANTS
from torch_lmmm.tuning import TUNED

PACKAGE = ROOT / "torch_lmmm"
ORDER = """__init__ fits optimizer groups patterns checkpoint legacy fitting run method options
solvers model stochastic autodiff projections losses information records statuses layout numerics
deadline settings arguments tuning""".split()  # noqa: SIM905


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.level:
            base = path.relative_to(PACKAGE).parts[: -node.level]
            for name in [node.module] if node.module else [alias.name for alias in node.names]:
                yield (*base, *name.split("."))


@pytest.mark.parametrize("part", ORDER)
def test_a_part_imports_only_from_those_below_it(part):
    paths = [*PACKAGE.glob(f"{part}.py"), *PACKAGE.glob(f"{part}/*.py")]
    used = {name[0] for path in paths for name in imports(path)}
    assert paths
    assert used <= set(ORDER[ORDER.index(part) :])


def test_solvers_see_only_the_face_of_the_model():
    used = {name for path in PACKAGE.glob("solvers/*.py") for name in imports(path)}
    assert {name for name in used if name[0] != "solvers"} == {
        ("model",),
        ("numerics",),
        ("tuning",),
    }


def test_each_tuned_constant_is_used():
    code = "".join(path.read_text(encoding="utf-8") for path in PACKAGE.rglob("*.py"))
    assert set(re.findall(r"TUNED\.(\w+)", code)) == set(vars(TUNED))
    assert set(re.findall(r"CONSTANTS\.(\w+)", code)) == set(vars(CONSTANTS))


def test_the_stochastic_step_knows_nothing_of_closures_or_of_other_steps():
    used = {name[0] for path in PACKAGE.glob("stochastic/*.py") for name in imports(path)}
    assert used == {"stochastic", "numerics"}


def test_the_version_is_stated_once():
    assert re.fullmatch(r"\d+\.\d+\.\d+", torch_lmmm.__version__)
    assert "version = attr: torch_lmmm.__version__" in (ROOT / "setup.cfg").read_text()


def test_no_assert_binds_a_name_that_python_o_would_leave_unbound():
    trees = [ast.parse(path.read_text(encoding="utf-8")) for path in PACKAGE.rglob("*.py")]
    asserts = [node for tree in trees for node in ast.walk(tree) if isinstance(node, ast.Assert)]
    assert asserts
    assert not any(isinstance(part, ast.NamedExpr) for node in asserts for part in ast.walk(node))
