"""LMMM with its defaults beside tuned peers, on every workload. Prints Markdown.

A ratio above 1 means that LMMM is ahead of the strongest peer. The peers come with
pip install -e ".[benchmark]".
"""

import argparse
import contextlib
from collections.abc import Iterator
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path

import torch
from threadpoolctl import threadpool_limits
from torchvision.datasets import MNIST

import resources
from report import hardware, table, table_row
from suite import ablations, display, factorisations, long_runs, loop_costs, tuning
from suite.example import positive_float, positive_int
from suite.outcome import number
from suite.plan import FIRST_SEED, SETTINGS, Plan
from suite.races import Race
from suite.workloads import WORKLOADS, Workload

SECTIONS = {
    "memory": resources.memory,
    "ratings-memory": factorisations.memory_on_ratings,
    "pinn-memory": resources.memory_of_a_pinn,
    "profile": resources.profile,
    "ranks": resources.ranks,
    "growth": resources.growth_of_batches,
    "epochs": loop_costs.equal_epochs,
    "long-runs": long_runs.norms_and_accuracy,
    "ablations": ablations.effects,
    "loop-costs": loop_costs.first_steps_and_memory,
}


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    modes, names = parser.add_mutually_exclusive_group(), [*WORKLOADS, *SECTIONS]
    for mode, meaning in {
        "quick": "shorter budgets and one seed, in under ten minutes",
        "smoke": "seconds that only check the script",
        "tune": "search for each peer's best setting, and write it to --settings",
    }.items():
        modes.add_argument(f"--{mode}", dest="mode", action="store_const", const=mode, help=meaning)
    parser.set_defaults(mode="full")
    parser.add_argument("--only", nargs="+", choices=names, metavar="NAME", help=", ".join(names))
    parser.add_argument("--seeds", type=positive_int, help="default: 3 in the full mode, else 1")
    parser.add_argument("--first-seed", type=int, default=FIRST_SEED)
    parser.add_argument("--no-peers", action="store_true", help="LMMM's figures only")
    parser.add_argument("--residual", action="store_true", help="LMMM's loops pass a residual")
    rules = list(ablations.RULES)
    parser.add_argument(
        "--without", nargs="+", default=[], choices=rules, metavar="RULE", help=", ".join(rules)
    )
    parser.add_argument("--threads", type=positive_int, default=1, help="for torch and for BLAS")
    parser.add_argument("--nist", type=Path, metavar="FOLDER", help="NIST's 27 .dat files")
    parser.add_argument("--fashion", type=Path, metavar="DIR", help="Fashion-MNIST in MNIST/raw")
    parser.add_argument("--settings", type=Path, default=SETTINGS, metavar="FILE")
    parser.add_argument("--tune-seconds", type=positive_float, help="CPU time for each setting")
    parser.add_argument("--tune-peer", default="", metavar="TEXT", help="part of the peer's name")
    parser.add_argument("--out", type=Path, default=Path("out/benchmark"), help="for the plots")
    args = parser.parse_args()
    for flag in ("nist", "fashion"):
        if (folder := getattr(args, flag)) and not folder.is_dir():
            parser.error(f"--{flag} {folder} is not a folder")
    # Checked now, since the first workload that reads them comes an hour into a full run.
    try:
        for train in (True, False) if args.fashion else ():
            MNIST(args.fashion, train)
    except RuntimeError:
        parser.error(f"--fashion {args.fashion} needs four IDX files in MNIST/raw: unpack them")
    return args


@contextlib.contextmanager
def pinned_to(threads: int) -> Iterator[None]:
    before = torch.get_num_threads()
    torch.set_num_threads(threads)
    with threadpool_limits(threads):
        yield
    torch.set_num_threads(before)


def select(names: list[str] | None, plan: Plan) -> list[Workload]:
    """The workloads to run. It says what it must leave out."""
    chosen, absent_peers = [], set()
    for name in names or [n for n, w in WORKLOADS.items() if w.is_quick or plan.mode != "quick"]:
        if workload := WORKLOADS.get(name):
            if workload.needs and not getattr(plan, workload.needs):
                print(f"Skipped {name}: pass --{workload.needs} with the folder of its data.")
                continue
            if missing := [m for m in getattr(workload, "modules", ()) if not find_spec(m)]:
                print(f"Skipped {name}: it needs {missing[0]}, from the benchmark extra.")
                continue
            if plan.is_smoke and getattr(workload, "downloads", False):
                print(f"Skipped {name}: it downloads a model.")
                continue
            chosen.append(workload)
            if plan.with_peers and isinstance(workload, Race):
                absent_peers |= {peer.name for peer in workload.peers if not peer.is_installed}
    for peer in sorted(absent_peers):
        print(f'Skipped the peer "{peer}", so ratios may flatter: install the benchmark extra.')
    return chosen


def tune(workloads: list[Workload], plan: Plan, named: str) -> None:
    print(
        "\n" + table(["workload", "peer", "best setting", "figure", "settings tried"], []), end=""
    )
    for race in workloads:
        if isinstance(race, Race) and not race.tuned_as:
            for peer in (peer for peer in race.peers if peer.is_installed and named in peer.name):
                found = race.tune(peer, plan)
                tuning.store(plan.settings, race.name, peer.name, found)
                cells = tuning.describe(found["setting"]), number(found["figure"])
                show([race.name, peer.name, *cells, found["settings_tried"]])


def measure(workloads: list[Workload], seeds: range, plan: Plan, out: Path) -> None:
    print("\n" + table(display.HEADER, []), end="")
    for workload in workloads:
        outcomes, is_repeated = [], workload.is_seeded and len(seeds) > 1
        for seed in seeds if workload.is_seeded else seeds[:1]:
            outcomes.append(workload.run(seed, plan))
            label = f"{workload.name}, seed {seed}" if is_repeated else workload.name
            show(display.row(label, outcomes[-1], every_peer=plan.mode != "quick"))
        if is_repeated:
            show(display.mean_row(workload.name, outcomes))
        if plan.mode != "quick" and outcomes[0].ours.curve:
            out.mkdir(parents=True, exist_ok=True)
            display.plot(workload.name, outcomes, out / f"{workload.name}.png")


def show(cells: list) -> None:
    print(table_row(cells), end="", flush=True)


def main() -> None:
    args = parse()
    plan = Plan(
        args.mode,
        not args.no_peers,
        args.settings,
        args.nist,
        args.fashion,
        args.tune_seconds,
        args.residual,
    )
    seeds = range(
        args.first_seed, args.first_seed + (args.seeds or (3 if args.mode == "full" else 1))
    )
    print(f"{hardware()}, threads: {args.threads}")
    if args.without:
        print(f"Switched off: {', '.join(args.without)}")
    workloads = select(args.only, plan)
    with pinned_to(args.threads), ablations.without(args.without):
        # The first optimizer, and LMMM's first step, pay for imports within torch.
        WORKLOADS["tiny"].run(0, replace(plan, mode="smoke", with_peers=False))
        if plan.mode == "tune":
            tune(workloads, plan, args.tune_peer)
            return
        if workloads:
            measure(workloads, seeds, plan, args.out)
        for name in args.only or (SECTIONS if plan.mode == "full" and plan.with_peers else ()):
            if name in SECTIONS:
                print(f"\n## {name}\n\n{SECTIONS[name](plan)}", flush=True)


if __name__ == "__main__":
    main()
