"""The search for a peer's best setting, and the file that keeps what it found."""

import json
from collections.abc import Callable
from pathlib import Path

from suite.peers import Peer, Setting

RATES = [float(f"{digit}e{power}") for power in range(-6, 2) for digit in (1, 2, 5)]


def search(peer: Peer, score: Callable[[Setting], tuple]) -> tuple[Setting, dict[str, tuple]]:
    """The setting with the lowest score, and all scores by the setting's description.

    It walks over the rates until both neighbours are worse, so the best is never at the edge of
    those tried. It then tries each other choice in turn, and walks again from the winner.
    """
    scores: dict[str, tuple] = {}

    def best_of(*settings: Setting) -> Setting:
        for setting in settings:
            if describe(setting) not in scores:
                scores[describe(setting)] = score(setting)
        return min(settings, key=lambda setting: scores[describe(setting)])

    def walk(setting: Setting) -> Setting:
        if "rate" not in setting:
            return best_of(setting)
        index = RATES.index(setting["rate"])
        nearby = (setting | {"rate": rate} for rate in RATES[max(0, index - 1) : index + 2])
        winner = best_of(setting, *nearby)
        return setting if winner == setting else walk(winner)

    first = {"rate": peer.first_rate} if peer.first_rate else {}
    setting = walk(first | {name: values[0] for name, values in peer.choices.items()})
    for name, values in peer.choices.items():
        setting = best_of(setting, *(setting | {name: value} for value in values))
    return walk(setting), scores


def describe(setting: Setting) -> str:
    return ", ".join(f"{name} {value}" for name, value in setting.items())


def load(path: Path) -> dict[str, dict[str, dict]]:
    """By workload and peer: the setting, and the seed, CPU seconds and figure of its tuning."""
    return json.loads(path.read_text(encoding="utf-8")) if path.exists() else {}


def store(path: Path, workload: str, peer: str, entry: dict) -> None:
    tuned = load(path)
    tuned.setdefault(workload, {})[peer] = entry
    path.write_text(json.dumps(tuned, indent=1) + "\n", encoding="utf-8")


def setting_for(path: Path, workload: str, peer: Peer) -> Setting:
    try:
        return load(path)[workload][peer.name]["setting"]
    except KeyError:
        raise SystemExit(
            f"{path} has no setting for {peer.name} on {workload}. Run --tune --only {workload}."
        ) from None
