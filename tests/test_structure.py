"""Imports point one way, as docs/development.md says."""

import ast
import re

import pytest

import torch_lmmm
from suite.ablations import RECORDS
from support import ROOT

PACKAGE = ROOT / "torch_lmmm"
ORDER = """__init__ fits optimizer groups checkpoint fitting run lm factorisation stochastic options
jacobian closure projections losses outputs records core""".split()  # noqa: SIM905
KINDS = {"lm", "factorisation", "stochastic"}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.level:
            base = path.relative_to(PACKAGE).parts[: -node.level]
            for name in [node.module] if node.module else [alias.name for alias in node.names]:
                yield (*base, *name.split("."))


@pytest.mark.parametrize("part", ORDER)
def test_a_part_imports_only_from_those_below_it(part):
    paths = [*PACKAGE.glob(f"{part}.py"), *PACKAGE.glob(f"{part}/**/*.py")]
    used = {name[0] for path in paths for name in imports(path)}
    assert paths
    assert used <= set(ORDER[ORDER.index(part) :])


def test_that_order_names_every_part():
    assert {path.stem for path in PACKAGE.glob("*.py")} <= set(ORDER)
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} <= set(ORDER)


@pytest.mark.parametrize("kind", sorted(KINDS))
def test_a_kind_of_step_imports_no_other_kind(kind):
    assert {
        name[0] for path in PACKAGE.glob(f"{kind}/**/*.py") for name in imports(path)
    } & KINDS == {kind}


def test_solvers_see_only_the_face_of_the_model():
    used = {name for path in PACKAGE.glob("lm/solvers/*.py") for name in imports(path)}
    assert {name for name in used if name[:2] != ("lm", "solvers")} == {
        ("lm", "model"),
        ("core", "admm"),
        ("core", "numerics"),
        ("core", "tuning"),
        ("lm", "tuning"),
    }


def test_each_tuned_constant_is_used():
    code = "".join(path.read_text(encoding="utf-8") for path in PACKAGE.rglob("*.py"))
    names = {name for record in RECORDS for name in vars(record)}
    assert set(re.findall(r"(?:TUNED|SHARED)\.(\w+)", code)) == names


def test_the_stochastic_step_knows_nothing_of_closures_or_of_other_steps():
    used = {name[0] for path in PACKAGE.glob("stochastic/*.py") for name in imports(path)}
    assert used == {"stochastic", "core"}


def test_the_version_is_stated_once():
    assert re.fullmatch(r"\d+\.\d+\.\d+", torch_lmmm.__version__)
    assert "version = attr: torch_lmmm.__version__" in (ROOT / "setup.cfg").read_text()


def test_no_assert_binds_a_name_that_python_o_would_leave_unbound():
    trees = [ast.parse(path.read_text(encoding="utf-8")) for path in PACKAGE.rglob("*.py")]
    asserts = [node for tree in trees for node in ast.walk(tree) if isinstance(node, ast.Assert)]
    assert asserts
    assert not any(isinstance(part, ast.NamedExpr) for node in asserts for part in ast.walk(node))
