"""What the records say about noise: the tables of the chapters on robustness and replanning."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from d2c_lib.evidence import paper
from d2c_lib.evidence.comparisons import Outcome, better, champions, duel, score
from d2c_lib.evidence.findings import Row, named
from d2c_lib.evidence.records import LEARNERS, OURS, PAPERS_DDPG, PAPERS_RL, PRINTED, Records
from d2c_lib.tasks import TASKS, task


def contest(
    records: Records, system: str, first: str, second: Sequence[str], measure: str = "errors"
) -> dict[float, Outcome]:
    """`first` against the best of `second`, at each level of noise in the control."""
    by = "median" if measure == "errors" else "cost"
    sides = (champions(records, system, side, by=by) for side in ([first], second))
    return duel(*sides, measure=measure)  # type: ignore[misc]


def contests(
    records: Records, first: str, second: Sequence[str], measure: str = "errors"
) -> list[Outcome]:
    """The same, over all systems."""
    return [o for s in TASKS for o in contest(records, s, first, second, measure).values()]


def league(records: Records) -> list[Row]:
    """Wins, ties and losses over the levels of noise, for each system."""
    pairs = {
        "D2C v. open loop": (OURS, ["open loop"], "errors"),
        "D2C v. best RL": (OURS, LEARNERS, "errors"),
        "the same, by cost": (OURS, LEARNERS, "costs"),
        "paper's algorithm v. its kind of RL": (PRINTED, PAPERS_RL, "errors"),
    }
    return [
        {"system": system, "episodes": int(champions(records, system, [OURS]).episodes.max())}
        | {name: score([*contest(records, system, *pair).values()]) for name, pair in pairs.items()}
        for system in TASKS
    ]


def lines(records: Records, system: str, seed: int = 0) -> dict[str, pd.DataFrame]:
    """Each controller's rows by level: our laws for one seed, and the others at their best."""
    rows = records.noise.query("system == @system and channel == 'control' and level > 0")
    found = {}
    for law in OURS, "iLQR gain", "exact gain", "open loop":
        own = rows[rows.method == law]
        found[law] = own[own.seed == (seed if seed in own.seed.values else 0)].set_index("level")
    for method in "replanning", PRINTED, *LEARNERS:
        found[method] = champions(records, system, [method])
    return {name: own for name, own in found.items() if len(own)}


def losses(records: Records) -> list[Row]:
    """Each case in which RL ends nearer the goal than our solver, the widest gap first."""
    rows = []
    for system in TASKS:
        ours, theirs = (champions(records, system, side) for side in ([OURS], LEARNERS))
        for level in (level for level, won in duel(ours, theirs).items() if won is False):
            own, rival = ours.loc[level], theirs.loc[level]
            trained = f", trained at {rival.trained_at:.0%}" if rival.trained_at else ""
            rows.append(
                {"system": system, "noise": level, "D2C's error": own["median"]}
                | {"RL's": rival["median"], "which RL": rival.method + trained}
                | {"diverged": f"{own.diverged} of {own.episodes}", "under RL": rival.diverged}
            )
    return sorted(rows, key=lambda row: (-row["D2C's error"] / row["RL's"], row["noise"]))


def worst_blow_up(records: Records) -> Row:
    """The case in which our solver's diverged episodes most outnumber those of the best RL."""
    rows = []
    for system in TASKS:
        sides = {"D2C": [OURS], "RL": LEARNERS, "open loop": ["open loop"]}
        counts = {name: champions(records, system, side) for name, side in sides.items()}
        shared = pd.DataFrame({name: own.diverged for name, own in counts.items()}).dropna()
        rows += [
            {"system": system, "noise": level, "episodes": int(counts["D2C"].episodes[level])}
            | own.astype(int).to_dict()
            for level, own in shared.iterrows()
        ]
    return max(rows, key=lambda row: (row["D2C"] - row["RL"]) / row["episodes"])


def worst_results(records: Records) -> str:
    """Two sentences: our solver's widest loss to RL by error, and by divergence."""
    lost, blown = losses(records)[0], worst_blow_up(records)
    ratio = lost["D2C's error"] / lost["RL's"]
    how = f"ends {ratio:.1f} times as far from the goal as RL"
    if np.isinf(ratio):
        how = "diverges in most episodes, and RL does not"
    return (
        f"On {named([lost['system']])} at {lost['noise']:.0%} noise, our solver {how}. On "
        f"{named([blown['system']])} at {blown['noise']:.0%}, it blows up the simulator in "
        f"{blown['D2C']} of {blown['episodes']} episodes, against {blown['RL']} for RL and "
        f"{blown['open loop']} for no feedback at all."
    )


def breaking_point(own: pd.DataFrame | None) -> str | None:
    """The lowest level at which more than a tenth of a controller's episodes diverge."""
    if own is None:
        return None
    levels = own.index[own.diverged > own.episodes / 10]
    return f"{levels.min():.0%}" if len(levels) else "never"


def replanning(records: Records) -> list[Row]:
    """Replanning against linear feedback, on the episodes that both ran."""
    rows = []
    for system in TASKS:
        again, linear = (champions(records, system, [m]) for m in ("replanning", OURS))
        outcomes, n = duel(again, linear), int(again.episodes.max())
        level = min(outcomes, key=lambda level: abs(level - 0.4))
        rows.append(
            {"system": system, "episodes": n, "by error": score([*outcomes.values()])}
            | {"by cost": score([*duel(again, linear, "costs").values()]), "at noise": level}
            | {"error without": np.median(linear.errors[level][:n]), "with": again["median"][level]}
        )
    return rows


def replan_times(records: Records) -> list[Row]:
    """What one replan of a few iterations takes, and what a warm start saves at convergence."""
    rows = []
    for system in TASKS:
        seconds = champions(records, system, ["replanning"]).replan_seconds.median()
        warm = records.warm.query("system == @system and method == @OURS")
        rows.append(
            {
                "system": system,
                "a replan (s)": seconds,
                "in control steps": seconds / task(system).system.dt,
                "warm / cold steps": (warm.warm_steps / warm.cold_steps).median(),
                "paper's replan (s)": paper.REPLAN.get(system, [None])[0],
            }
        )
    return rows


def by_training_noise(
    records: Records, system: str, method: str, channel: str = "control"
) -> dict[float, pd.DataFrame]:
    """For each level that `method` learned at, 0 included: its best rows, by the test's level."""
    noise = records.noise[records.noise.trained_in.isin(["", channel])]
    noise = noise[(noise.system == system) & (noise.method == method) & noise.learned]
    return {
        level: champions(Records(*[own] * 4), system, [method], channel)
        for level, own in noise.groupby("trained_at")
    }


def matched(
    records: Records, planner: str, method: str, channels: Sequence[str] = ("control",)
) -> list[Row]:
    """Each policy that learned under noise, tested at that very noise.

    "D2C wins" sets the planner against it. "it helped" sets it against the best policy of the same
    method that was trained at any other level, or at none.
    """
    rows = []
    for system, channel in ((system, channel) for system in TASKS for channel in channels):
        trained = by_training_noise(records, system, method, channel)
        planned = champions(records, system, [planner], channel)
        for level in (level for level in trained if level in planned.index):
            own, ours = trained[level].loc[level], planned.loc[level]
            others = [rows.loc[level] for at, rows in trained.items() if at != level]
            other = min(others, key=lambda row: row["median"], default=None)
            rows.append(
                {"system": system, "channel": channel, "noise": level, "RL": own["median"]}
                | {"other RL": None if other is None else other["median"], "D2C": ours["median"]}
                | {"it helped": None if other is None else better(own, other)}
                | {"D2C wins": better(ours, own)}
            )
    return rows


def state_noise(records: Records, method: str) -> list[Row]:
    """The best policy's median error without state noise and with it, at levels up to 20%."""
    rows = []
    for system in TASKS:
        alone, both = (champions(records, system, [method], c) for c in ("control", "both"))
        rows += [
            {
                "system": system,
                "noise": level,
                "ratio": both["median"][level] / alone["median"][level],
            }
            | {"worse": worse}
            for level, worse in duel(alone, both).items()
            if level <= 0.2
        ]
    return rows


def thresholds(records: Records, systems: Sequence[str]) -> list[Row]:
    """The highest level up to which half of the episodes succeed, for each kind of controller."""
    rows = []
    for method in OURS, "replanning", PRINTED, "PPO", PAPERS_DDPG:
        row = {"controller": method}
        for system, channel in ((s, c) for s in systems for c in ("control", "both")):
            own = champions(records, system, [method], channel)
            passed = own.index[(own.success.astype(float) >= 0.5).cummin()]
            row[f"{system}, {channel}"] = f"{passed.max():.0%}" if len(passed) else "fails"
        rows.append(row)
    return rows
