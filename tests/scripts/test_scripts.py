"""The scripts run, and their references are right."""

import itertools
import types
from unittest import mock

import pytest
import torch

import mgh
import nist
import output_constraints
import reproduce_paper
import sparse_fits
from baselines import BASELINES
from mgh_problems import PROBLEMS
from problems import SENSING, Draws
from support import ROOT, leaf, run_script
from torch_lmmm import LMMM


@pytest.mark.slow
@pytest.mark.parametrize("problem", PROBLEMS, ids=lambda problem: problem.name)
def test_each_mgh_problem_ends_at_a_published_minimum(problem):
    x = problem.start.clone().requires_grad_()
    result = LMMM([x]).minimize(lambda: problem.residual(x))
    assert any(
        2 * result.loss == pytest.approx(value, rel=1e-5, abs=1e-20) for value in problem.minima
    )
    assert result.success, result.message


def test_a_bounded_mgh_run():
    *_, run = mgh.runs_of(PROBLEMS[0])
    solved, steps = mgh.attempt(run, [mgh.OURS])[mgh.OURS]
    assert run.bounds and solved and steps > 0


def test_a_file_in_nists_format_is_read_and_scored(tmp_path):
    x = torch.arange(1.0, 7.0, dtype=torch.float64)
    rows = "\n".join(f"  {2 * t**1.5:.17E}  {t}" for t in x.tolist())
    path = tmp_path / "DanWood.dat"
    path.write_text(
        "Data: 1 Response\n  b1 = 1 3 2.0E+00 1E-1\n  b2 = 5 1 1.5E+00 1E-1\n"
        f"Number of Observations: 6\nData:  y  x\n{rows}\n"
    )
    data = nist.read(path)
    assert data.starts[0].tolist() == [1, 5]
    assert nist.fit(data, data.starts[0])[0] == 11
    assert nist.digits(leaf(2.002, 1.5).detach(), data.certified) == pytest.approx(3)
    path.write_text(path.read_text().rsplit("\n", 2)[0])
    with pytest.raises(SystemExit, match="not a whole NIST data file"):
        nist.read(path)


@pytest.mark.slow
@pytest.mark.parametrize("method", [*BASELINES, "Proposed-NA"])
def test_each_baseline_solves_an_easy_instance(method):
    run = reproduce_paper.run(method, SENSING[0].make(Draws(0)), max_time=120)
    assert run.stationarity <= 1e-5
    assert run.curve[-1][1] < 1e-9


@pytest.mark.slow
def test_the_papers_tables_and_figures_are_rebuilt(tmp_path):
    run_script(ROOT / "scripts/reproduce_paper.py", "--quick", "--out", tmp_path)
    assert len(list(tmp_path.glob("figure_[1-5].png"))) == 5
    for number in (2, 3):
        assert (tmp_path / f"table_{number}.md").read_text(encoding="utf-8").count(
            "| Facchinei |"
        ) == 6


@pytest.mark.slow
def test_steps_are_timed_and_their_operations_counted():
    flags = (
        "--networks",
        "mlp",
        "--batches",
        8,
        "--steps",
        1,
        "--methods",
        "passes",
        "adamw",
        "lmmm",
    )
    rows = [
        line.split(" | ")
        for line in run_script(ROOT / "scripts/time_steps.py", "cpu", *flags).splitlines()
    ]
    passes, adamw, ours = (int(row[4]) for row in rows if row[0] == "| mlp")
    assert passes + 2 == adamw < ours


@pytest.mark.slow
def test_cooper_is_set_up_to_meet_the_constraints():
    pytest.importorskip("cooper")
    problem = output_constraints.SMALL["14"].problem()
    clock = types.SimpleNamespace(process_time=itertools.count().__next__)
    with mock.patch.object(output_constraints, "time", clock):
        output_constraints.descent_ascent(problem, 1500, 0.1, 0.3)
    objective, violation = problem.measure()
    assert 2 * objective == pytest.approx(9 - 23 * 7**0.5 / 8, rel=0.01) and violation < 0.01


@pytest.mark.slow
def test_the_sparse_benchmark_gives_both_solvers_one_problem():
    *_, difference, other_zeros = sparse_fits.regression("elastic net", 0)
    assert difference < 1e-6 and not other_zeros


@pytest.mark.slow
def test_the_verdicts_are_counted():
    output = run_script(ROOT / "scripts/verdicts.py", "--cases", 4, "--workers", 1)
    cells = [cell.strip() for line in output.splitlines() for cell in line.split("|")]
    assert sum(int(cell) for cell in cells if cell.isdigit()) == 4
