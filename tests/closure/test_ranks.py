"""Real gloo processes on loopback, against one process."""

import os
import subprocess
import sys
from collections import Counter

import pytest
import torch

import rank_worker
from support import ROOT, flat

pytestmark = pytest.mark.slow


def launch(scenario, ranks, folder):
    folder.mkdir()
    environment = os.environ | {"GLOO_SOCKET_IFNAME": "lo"} if sys.platform == "linux" else None
    script = [sys.executable, ROOT / "tests/rank_worker.py", scenario]
    workers = [
        subprocess.Popen([*script, str(rank), str(ranks), folder], env=environment)
        for rank in range(ranks)
    ]
    try:
        codes = [worker.wait(200) for worker in workers]
    finally:
        for worker in workers:
            worker.kill()
    return [
        torch.load(folder / f"{rank}.pt") if code == 0 else code for rank, code in enumerate(codes)
    ]


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    """Two ranks leave a checkpoint, from which three go on. One of the three has no rows."""
    folder = tmp_path_factory.mktemp("ranks")
    return {ranks: launch("all", ranks, folder / str(ranks)) for ranks in (2, 3)}


both = pytest.mark.parametrize("ranks", [2, 3])


@both
def test_all_ranks_take_the_step_of_one_process(runs, ranks):
    first, *others = (found["train"] for found in runs[ranks])
    torch.testing.assert_close(first, rank_worker.train(0, 1), rtol=1e-6, atol=1e-8)
    for other in others:
        torch.testing.assert_close(other, first, rtol=0, atol=0)


@both
def test_a_step_that_runs_out_of_time_on_one_rank_ends_on_all(runs, ranks):
    assert {found["run_out_of_time"] for found in runs[ranks]} == {("max_time", 0, True, True)}


@both
def test_one_all_reduce_of_parameter_size_per_inner_iteration(runs, ranks):
    (few, few_iterations), (many, many_iterations) = runs[ranks][0]["count_exchanges"]
    assert many_iterations - few_iterations == 2
    frame, product = 6 * ranks, 32 + 1 + ranks
    assert Counter(many) - Counter(few) == {frame: 2, product: 2}


@both
def test_ranks_spend_no_more_products_than_one_process(runs, ranks):
    assert runs[ranks][0]["count_products"] == rank_worker.count_products(0, 1)


@both
@pytest.mark.parametrize(
    ("difference", "words"),
    [
        ("frozen", "Freeze the same ones"),
        ("dtype", "Build the same model"),
        ("options", "differ in LMMM's options"),
        ("checkpoint", "Load the optimizer's checkpoint on each"),
        ("tol", "differ in tol"),
        *((case, "the same projections") for case in ("cg", "direct", "apg", "kind", "order")),
    ],
)
def test_ranks_that_are_set_up_differently_all_get_an_error(runs, ranks, difference, words):
    for found in runs[ranks]:
        message, unchanged = found["differ"][difference]
        assert words in message
        assert unchanged


@both
def test_ranks_that_disagree_stop_together(runs, ranks):
    for found in runs[ranks]:
        endings, message = found["disagree"]
        assert endings == [("stopped", 1), ("max_time", 0), ("max_steps", 2)]
        assert message == "Reached max_time=0 s."


@both
def test_a_failure_on_one_rank_is_raised_on_all_and_loses_nothing(runs, ranks):
    for rank, found in enumerate(runs[ranks]):
        (raised, not_finite, wrapped, no_closure), unchanged, recovers = found["fail"]
        assert ("lost batch" if rank == 0 else "rank 0 raised an error") in raised
        assert ("NaN or infinite" if rank == 0 else "rank 0 raised an error") in not_finite
        assert "DistributedDataParallel" in wrapped
        assert ("needs a residual closure" if rank == 0 else "rank 0 raised") in no_closure
        assert unchanged
        assert recovers


@both
@pytest.mark.parametrize("place", ["solver", "projection", "pre-hook", "post-hook", "argument"])
def test_a_failure_outside_the_closure_is_raised_on_all_too(runs, ranks, place):
    for rank, found in enumerate(runs[ranks]):
        message, recovers = found["fail_between_exchanges"][place]
        own = "max_time" if place == "argument" else "own fault"
        assert (own if rank == ranks - 1 else f"rank {ranks - 1} raised an error") in message
        assert recovers


@both
def test_frozen_parameters_are_made_equal_too(runs, ranks):
    for found in runs[ranks]:
        torch.testing.assert_close(found["share_frozen"], rank_worker.share_frozen(0, 1))


def test_a_group_of_one_works_on_its_own(runs):
    assert [found["train_alone"] for found in runs[3]] == pytest.approx([1, 2, 3])


def test_a_checkpoint_resumes_on_another_number_of_ranks(runs):
    model, optimizer, closure = rank_worker.build(0, 1, solver="cg")
    optimizer.minimize(closure, max_steps=7)
    torch.testing.assert_close(runs[3][0]["resume"], flat(model.parameters()), rtol=1e-6, atol=1e-8)


def test_a_killed_rank_ends_in_an_error_and_not_in_the_timeout(tmp_path):
    (outcome, seconds), code = launch("killed", 2, tmp_path / "ranks")
    assert (outcome, code) == ("error", -9)
    assert seconds < 100
