"""The benchmark runs, and is fair to the peers."""

import itertools
import json
import math
import re
import struct
from dataclasses import replace

import numpy as np
import pytest
import torch

import benchmark
import mnist_autoencoder
import nist
from suite import (
    ablations,
    curves,
    display,
    fits,
    long_runs,
    loop_costs,
    peers,
    small_networks,
    tuning,
)
from suite.curves import Point
from suite.outcome import Entry, Outcome
from suite.plan import SETTINGS, TUNING_SEED, Plan
from suite.races import Budget, Chase, Race, Sprint
from suite.workloads import IN_STEPS, JOBS, LOOPS, WORKLOADS
from support import ROOT, run_script

SCRIPT = ROOT / "scripts/benchmark.py"
RACES = {name: race for name, race in WORKLOADS.items() if isinstance(race, Race)}


def rows_of(output):
    rows = [line[2:-2].split(" | ") for line in output.splitlines() if line.startswith("| ")]
    return {row[0]: dict(zip(display.HEADER, row, strict=False)) for row in rows}


@pytest.mark.slow
def test_the_smoke_mode_prints_a_ratio_for_each_kind_of_workload(tmp_path):
    names = ["helmholtz", "tiny", "convex", "autoencoder-nonneg", "minibatch", "transformer"]
    names += ["nmf-complete", "nmf-small", "sensing", "mgh", "siren", "penalised"]
    names += [
        "one-fit",
        "gaussians",
        "exponentials",
        "unmixing-simplex",
        "correlation-weighted",
        "stochastic-40",
        "loop-gpt",
        "loop-tabular",
        "nmf-sweeps",
        "nmf-gaps",
    ]
    output = run_script(SCRIPT, "--smoke", "--out", tmp_path, "--only", *names, "nist", "profile")
    rows = rows_of(output)
    assert all(re.fullmatch(r"\*\*[\d.,e∞-]+\*\*", rows[name]["ratio"]) for name in names)
    assert "held-out loss" in rows["autoencoder-nonneg"]["notes"]
    assert "short of 300" in rows["helmholtz"]["notes"]
    assert "Skipped nist: pass --nist" in output
    assert "## profile\n\n|" in output
    assert (tmp_path / "minibatch.png").exists()


@pytest.mark.slow
def test_several_seeds_without_peers(tmp_path):
    flags = "--no-peers", "--seeds", 2, "--first-seed", 7, "--only", "monotone"
    rows = rows_of(run_script(SCRIPT, "--smoke", "--out", tmp_path, *flags))
    first, second = (float(rows[f"monotone, seed {seed}"]["LMMM"]) for seed in (7, 8))
    assert float(rows["**monotone**"]["LMMM"]) == pytest.approx(math.sqrt(first * second), rel=0.02)
    assert rows["**monotone**"]["ratio"] == ""


@pytest.mark.slow
def test_a_rule_can_be_switched_off():
    output = run_script(SCRIPT, "--only", "plateaus", "--without", "plateau-moves")
    assert (
        WORKLOADS["plateaus"].run(0, Plan()).ours.value
        <= 6
        < int(rows_of(output)["plateaus"]["LMMM"])
    )


def test_each_rule_names_constants_and_workloads_that_exist():
    def constants():
        return [dict(vars(record)) for record in ablations.RECORDS]

    before = constants()
    for name, rule in ablations.RULES.items():
        assert rule.steps.keys() <= WORKLOADS.keys()
        with ablations.without([name]):
            assert [*map(set, constants())] == [*map(set, before)] and constants() != before
    assert constants() == before


@pytest.mark.slow
def test_a_sprint_counts_the_steps_to_the_loss_of_adams_best_rate():
    outcome = Sprint("tiny", small_networks.tiny, (), Budget(0, 0), rates=(1e-9, 0.01)).run(
        0, Plan()
    )
    assert outcome.peers[0].setting == "rate 0.01"
    assert 1 <= outcome.ours.value <= 20
    assert outcome.ratio == 100 / outcome.ours.value


def test_nists_row_counts_the_solved_fits(monkeypatch, tmp_path):
    x = torch.arange(1.0, 7.0, dtype=torch.float64)
    start, truth = x[:2], x[[1, 0]]
    right = nist.DataSet("line", (start, start), truth, truth, lambda b: b[0] + b[1] * x - 2 - x)
    runs = [(right, start), (replace(right, certified=1.01 * truth), start)]
    monkeypatch.setattr(nist, "read_runs", lambda _: runs)
    outcome = WORKLOADS["nist"].run(0, Plan(nist=tmp_path))
    assert outcome.ours.notes[0] == outcome.peers[0].notes[0] == "1 of 2 solved"
    monkeypatch.setattr(nist, "read_runs", lambda _: [run for run in runs for _ in range(2)])
    outcome = WORKLOADS["nist-batched"].run(0, Plan(nist=tmp_path))
    assert (outcome.figure, outcome.ours.value) == ("solved of 4", 2)


@pytest.mark.parametrize("model", [fits.GAUSSIAN, fits.EXPONENTIALS, fits.DECAY, fits.PEAKS])
def test_scipy_gets_the_true_jacobian(model):
    p, inputs = torch.tensor(model.truths[1], dtype=torch.float64), torch.from_numpy(model.inputs)
    expected = torch.func.jacrev(lambda p: model.curve(torch, p, inputs))(p).T.numpy()
    assert np.allclose(model.jacobian(p.numpy(), model.inputs), expected)


@pytest.mark.parametrize("name", [name for name, race in RACES.items() if race.peers])
def test_every_peer_has_been_tuned(name):
    race = RACES[name]
    tuned = tuning.load(SETTINGS)[race.tuned_as or name]
    for peer in race.peers:
        setting = tuned[peer.name]["setting"]
        assert all(setting[choice] in values for choice, values in peer.choices.items())
        assert not peer.first_rate or setting["rate"] in tuning.RATES[1:-1]
        assert tuned[peer.name]["seed"] == TUNING_SEED


@pytest.mark.parametrize("constraint", mnist_autoencoder.CONSTRAINTS)
def test_the_example_gives_adam_its_tuned_setting(constraint):
    workload = "autoencoder" if constraint == "none" else f"autoencoder-{constraint}"
    setting = tuning.load(SETTINGS)[workload]["Adam"]["setting"]
    assert mnist_autoencoder.ADAM[constraint] == (setting["rate"], setting["batch"])


def test_the_search_walks_far_from_its_first_rate_and_again_after_another_choice():
    def score(setting):
        best_rate, floor = {10: (0.5, 1.0), 100: (2.0, 0.0)}[setting["batch"]]
        return (floor + abs(math.log10(setting["rate"] / best_rate)),)

    setting, scores = tuning.search(peers.adam((10, 100), first_rate=0.001), score)
    assert setting == {"rate": 2.0, "batch": 100}
    assert {"rate 1.0, batch 100", "rate 5.0, batch 100"} <= set(scores)


@pytest.mark.slow
def test_tuning_writes_its_workload_and_keeps_the_others(tmp_path):
    path = tmp_path / "settings.json"
    path.write_text('{"other": {}}')
    with pytest.raises(SystemExit, match="Run --tune --only nmf-complete"):
        WORKLOADS["nmf-complete"].run(0, Plan("smoke", settings=path))
    run_script(SCRIPT, "--tune", "--settings", path, "--only", "nmf-complete")
    tuned = json.loads(path.read_text())
    assert list(tuned) == ["other", "nmf-complete"]
    assert tuned["nmf-complete"]["scikit-learn's cd"]["cpu_seconds"] == pytest.approx(0.3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "peer"),
    [(name, peer) for name in ("inverse", "monotone") for peer in RACES[name].peers],
    ids=lambda value: getattr(value, "name", value),
)
def test_each_peer_descends_within_the_constraint(name, peer):
    if not peer.is_installed:
        pytest.skip("needs the benchmark extra")
    problem, setting = (
        RACES[name].problem(0, Plan("smoke")),
        tuning.setting_for(SETTINGS, name, peer),
    )
    options = {key: value for key, value in setting.items() if key != "batch"}
    before, step = problem.loss().item(), peer.start(problem, **options)
    for progress in range(30):
        step(None, progress / 30)
    assert problem.loss().item() < before / 2
    held = [problem.model.diffusivity] if name == "inverse" else problem.held()
    assert all(torch.equal(problem.projection(p.detach()), p) for p in held)
    assert torch.get_default_dtype() == torch.float32


@pytest.fixture
def fashion(tmp_path):
    """A few random images, in Fashion-MNIST's files."""
    (raw := tmp_path / "MNIST/raw").mkdir(parents=True)
    for part in ("train", "t10k"):
        pixels = torch.randint(256, (20, 784), dtype=torch.uint8).numpy().tobytes()
        (raw / f"{part}-images-idx3-ubyte").write_bytes(
            struct.pack(">4i", 2051, 20, 28, 28) + pixels
        )
        (raw / f"{part}-labels-idx1-ubyte").write_bytes(struct.pack(">2i", 2049, 20) + bytes(20))
    return tmp_path


def test_packed_images_are_refused_before_anything_is_measured(fashion, monkeypatch, capsys):
    monkeypatch.setattr("sys.argv", ["benchmark.py", "--fashion", str(fashion)])
    assert benchmark.parse().fashion == fashion
    labels = fashion / "MNIST/raw/t10k-labels-idx1-ubyte"
    labels.rename(labels.with_suffix(".gz"))
    with pytest.raises(SystemExit):
        benchmark.parse()
    assert "unpack them" in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.parametrize(
    "loop", [w for w in (*LOOPS, *JOBS, *IN_STEPS) if not w.modules], ids=lambda w: w.name
)
def test_in_each_loop_lmmm_and_its_peers_have_one_objective(loop, fashion):
    problem, rows = loop.problem(0, Plan(fashion=fashion)), torch.arange(8)
    with torch.random.fork_rng():
        theirs = problem.loss(rows)
    torch.testing.assert_close(0.5 * problem.closure(rows).square().sum(), theirs)
    assert 0 < problem.error() < math.inf


@pytest.mark.slow
@pytest.mark.parametrize(
    ("job", "peer"),
    [(job, peer) for job in JOBS if not job.modules for peer in job.peers[2:]],
    ids=lambda value: value.name,
)
def test_each_fields_recipe_starts_where_lmmm_does_and_descends(job, peer, fashion):
    problem, rows = job.problem(0, Plan(fashion=fashion)), torch.arange(16)
    before, step = problem.loss(rows).item(), peer.start(problem, rate=peer.first_rate / 10)
    assert problem.loss(rows).item() == pytest.approx(before, rel=0.01)
    for progress in range(10):
        step(rows, progress / 10)
    assert problem.loss(rows) < before


def test_the_softplus_peer_starts_where_the_others_do_and_descends(fashion):
    problem, rows = WORKLOADS["loop-mlp+nonneg"].problem(0, Plan(fashion=fashion)), torch.arange(8)
    before, step = problem.loss(rows).item(), peers.SOFTPLUS.start(problem, rate=0.01, sharpness=10)
    assert problem.loss(rows).item() == pytest.approx(before, rel=0.01)
    for progress in range(10):
        step(rows, progress / 10)
    assert problem.loss(rows) < before / 2
    assert problem.model[-1].weight.min() > 0


@pytest.mark.slow
def test_the_table_of_equal_epochs_has_a_figure_for_each_method(fashion):
    output = loop_costs.equal_epochs(Plan("smoke", fashion=fashion))
    assert len(re.findall(r"[\d.]+ in [\d.]+ s", output)) == 6 * 3


def test_the_table_of_long_runs_has_an_accuracy_for_each_network_and_optimizer(fashion):
    output = long_runs.norms_and_accuracy(Plan("smoke", fashion=fashion))
    assert output.count("% |") == 2 * len(long_runs.OPTIMIZERS)


def test_the_rate_warms_up_and_decays_to_zero():
    rates = [mnist_autoencoder.scheduled(2.0, progress) for progress in (0, 0.025, 0.05, 0.525, 1)]
    assert rates == pytest.approx([0, 1, 2, 1, 0])


def test_measuring_is_not_timed():
    now = 0

    def slow_figure():
        nonlocal now
        now += 1000
        return 1.0

    ticks = itertools.count()
    problem = replace(small_networks.tiny(0), figures={"slow": slow_figure})
    for curve in (
        curves.minimized(problem, 3, 0.0, lambda: now + next(ticks)),
        curves.in_minibatches(problem, 100, 3, lambda: now + next(ticks)),
    ):
        assert [point.seconds for point in curve] == [0, 1, 2, 3]


def test_lmmm_gets_no_credit_for_a_step_that_ends_late(monkeypatch):
    def curve(*points):
        return [Point(seconds, {"training loss": loss}) for seconds, loss in points]

    monkeypatch.setattr(curves, "minimized", lambda *_: curve((0, 9), (1, 4), (5, 1)))
    rivals = [Entry("peer", 2, curve=curve((0, 9), (0.5, 2), (2, 3)))]
    arguments = "tiny", small_networks.tiny, (), Budget(2, None)
    assert Race(*arguments).compare(rivals, 0, Plan()).ratio == 2 / 4
    assert Chase(*arguments).compare(rivals, 0, Plan()).ratio == 0.5 / 5


def test_a_ratio_above_one_means_that_lmmm_is_ahead():
    ours, theirs = Entry("LMMM", 8), [Entry("peer", 4)]
    assert Outcome("loss", ours, theirs).ratio == 0.5
    assert Outcome("solved", ours, theirs, higher_is_better=True).ratio == 2
    assert Outcome("seconds", Entry("LMMM", math.inf), theirs).ratio == 0
