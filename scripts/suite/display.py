"""The rows of the benchmark's table, and its plots."""

import math
from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path

from matplotlib.figure import Figure

from suite.outcome import Entry, Outcome, number

HEADER = ["workload", "figure", "LMMM", "strongest peer", "ratio", "peer and setting", "notes"]


def _ratio(value: float | None) -> str:
    return "" if value is None else f"**{'∞' if math.isinf(value) else number(value)}**"


def _named(entry: Entry) -> str:
    return f"{entry.name} ({entry.setting})" if entry.setting else entry.name


def row(label: str, outcome: Outcome, every_peer: bool) -> list[str]:
    ours, notes = number(outcome.ours.value), list(outcome.ours.notes)
    if not outcome.peers:
        return [label, outcome.figure, ours, "", "", "", "; ".join(notes)]
    strongest, *others = outcome.peers
    if strongest.notes:
        notes.append("peer: " + ", ".join(strongest.notes))
    for peer in others if every_peer else ():
        notes.append(", ".join([f"{peer.name}: {number(peer.value)}", *peer.notes]))
    theirs, ratio = number(strongest.value), _ratio(outcome.ratio)
    return [label, outcome.figure, ours, theirs, ratio, _named(strongest), "; ".join(notes)]


def _geometric_mean(values: Iterable[float]) -> float:
    """Unlike that of `statistics`, it takes the 0 and ∞ of a goal that was never met."""
    values = list(values)
    return math.prod(value ** (1 / len(values)) for value in values)


def mean_row(name: str, outcomes: list[Outcome]) -> list[str]:
    """Geometric means over the seeds. The strongest peer is each seed's own."""
    ours = number(_geometric_mean(outcome.ours.value for outcome in outcomes))
    if not outcomes[0].peers:
        return [f"**{name}**", "geometric mean", ours, "", "", "", ""]
    by_peer = defaultdict(list)
    for outcome in outcomes:
        for peer in outcome.peers:
            by_peer[peer.name].append(peer.value)
    theirs = number(_geometric_mean(outcome.peers[0].value for outcome in outcomes))
    ratio = _ratio(_geometric_mean(outcome.ratio for outcome in outcomes))
    notes = "; ".join(f"{peer}: {number(_geometric_mean(v))}" for peer, v in by_peer.items())
    return [f"**{name}**", "geometric mean", ours, theirs, ratio, "", notes]


def plot(name: str, outcomes: list[Outcome], path: Path) -> None:
    """The figure against time: a colour for each optimizer, and a line for each seed."""
    figure = Figure(figsize=(7, 3.4), layout="constrained")
    axes, colors, lines = figure.subplots(), {}, {}
    for outcome in outcomes:
        for entry in (outcome.ours, *sorted(outcome.peers, key=lambda peer: peer.name)):
            color = colors.setdefault(entry.name, f"C{len(colors)}")
            points = [(point.seconds, point.value) for point in entry.curve]
            (lines[entry.name],) = axes.semilogy(*zip(*points, strict=True), color, linewidth=1)
    start = outcomes[0].ours.curve[0]
    axes.set(title=name, xlabel="seconds", ylabel=next(iter(start.figures)))
    axes.set_ylim(top=min(axes.get_ylim()[1], 2 * start.value))
    figure.legend(lines.values(), lines.keys(), loc="outside right upper")
    figure.savefig(path, dpi=90)
