"""Runs the parts one after another, for several rounds, and prints each figure's median."""

import argparse
import statistics
import sys
from collections import defaultdict
from collections.abc import Callable, Iterator

from . import (
    commands,
    decisions,
    jobs,
    memory,
    node_package,
    providers,
    python_package,
    scale,
    stored_jobs,
    windows,
)
from .measurement import Measurement

PARTS: dict[str, Callable[[], Iterator[Measurement]]] = {
    "deciding": decisions.in_memory,
    "memory": memory.measure,
    "windows": windows.decision_costs,
    "window-memory": windows.key_sizes,
    "providers": providers.measure,
    "jobs": jobs.measure,
    "stored": stored_jobs.rates,
    "stored-memory": stored_jobs.memory,
    "stored-start": stored_jobs.start,
    "stored-decisions": stored_jobs.decisions,
    "run": commands.measure,
    "scale": scale.measure,
    "line": scale.wait_queue,
    "redis": decisions.on_redis,
    "python": python_package.measure,
    "node": node_package.measure,
}
# Decisions are quick to measure and the noisiest, so each round measures them three times.
ROUND = ["deciding", "memory", "deciding", "jobs", "scale", "deciding", "line", "redis", "python"]
ROUND += ["node", "windows", "window-memory", "providers", "run"]
ROUND += ["stored", "stored-memory", "stored-start", "stored-decisions"]


def number(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def goal_cell(row: Measurement, score: float) -> str:
    if row.goal is None:
        return ""
    bound, is_met = ("≤", score <= row.goal) if row.is_cost else ("≥", score >= row.goal)
    return f"{bound} {number(row.goal)}: {'met' if is_met else '**missed**'}"


def table_row(rows: list[Measurement]) -> str:
    """Formats one row. Each ratio comes from one round, since the machine's speed drifts."""
    first = rows[0]
    ours = number(statistics.median(row.ours for row in rows))
    others = [row.other for row in rows if row.other is not None]
    scores = [row.score for row in rows]
    score = statistics.median(scores)
    cells = [
        first.what,
        ours,
        f"{first.against}: {number(statistics.median(others))}" if others else "",
        f"{number(score)} ({number(min(scores))} to {number(max(scores))})",
        goal_cell(first, score),
    ]
    return f"| {' | '.join(cells)} |"


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/bench", description=__doc__)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(PARTS))
    args = parser.parse_args()
    if unknown := set(args.parts) - set(PARTS):
        parser.error(f"no such part: {', '.join(unknown)}; choose from {', '.join(PARTS)}")
    rows: defaultdict[str, list[Measurement]] = defaultdict(list)
    for _ in range(args.rounds):
        for part in args.parts or ROUND:
            for row in PARTS[part]():
                rows[row.what].append(row)
                print(table_row([row]), file=sys.stderr)
    print("| What | paceline | Against | Ratio or figure (range) | Goal |")
    print("|---|---|---|---|---|")
    for rounds in rows.values():
        print(table_row(rounds))


if __name__ == "__main__":
    main()
