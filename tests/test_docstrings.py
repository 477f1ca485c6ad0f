"""Each public name can be used from its docstring, whose examples are right."""

import ast
import doctest
import inspect
import re

import pytest
import torch

import torch_lmmm
from torch_lmmm import LMMM, Fit, losses, options
from torch_lmmm.core import statuses

EXPORTS = {name: getattr(torch_lmmm, name) for name in torch_lmmm.__all__}
PUBLIC = {name: value for name, value in EXPORTS.items() if name not in ("losses", "Status")}
PUBLIC |= {f"losses.{name}": getattr(losses, name) for name in losses.__all__}
PUBLIC |= {
    f"{kind.__name__}.{name}": getattr(kind, name)
    for kind in (LMMM, Fit)
    for name in vars(kind)
    if not name.startswith("_") and callable(getattr(kind, name))
}
DOCSTRINGS = {name: inspect.cleandoc(value.__doc__) for name, value in PUBLIC.items()}
DOCSTRINGS["losses"] = losses.__doc__
DOCSTRINGS["Status"] = ast.parse(inspect.getsource(statuses)).body[-1].value.value


@pytest.mark.parametrize("name", DOCSTRINGS)
def test_the_example_prints_what_it_shows(name):
    names = EXPORTS | {"torch": torch}
    example = doctest.DocTestParser().get_doctest(DOCSTRINGS[name], names, name, None, 0)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted and not failed


@pytest.mark.parametrize("name", [name for name in PUBLIC if name != "Subproblem"])
def test_each_argument_is_described(name):
    arguments = inspect.signature(PUBLIC[name]).parameters.keys() - {"self", "_covariance"}
    assert arguments <= set(re.findall(r"^    \*?(\w+):", DOCSTRINGS[name], re.MULTILINE))


def test_the_signature_shows_the_published_constants():
    parameters = inspect.signature(LMMM.paper).parameters
    assert {name: parameters[name].default for name in options.PUBLISHED} == options.PUBLISHED
