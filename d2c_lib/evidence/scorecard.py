"""The scorecard: every claim with its verdicts, the opening chart, and the findings in words."""

import numpy as np
import pandas as pd

from d2c_lib.evidence import claims as experiments
from d2c_lib.evidence import findings, paper, theorems, under_noise
from d2c_lib.evidence.checks_of_theory import Theory
from d2c_lib.evidence.comparisons import champions, tally
from d2c_lib.evidence.findings import named, short
from d2c_lib.evidence.records import LEARNERS, OURS, PAPERS_RL, PRINTED, Records
from d2c_lib.evidence.verdicts import Claim
from d2c_lib.experiments.protocol import LEVELS
from d2c_lib.tasks import TASKS

CONTESTANTS = {
    OURS: [OURS],
    PRINTED: [PRINTED],
    "PPO": ["PPO"],
    "best of DDPG, TD3, SAC": PAPERS_RL,
}


def claims(theory: Theory, records: Records) -> tuple[list[Claim], list[Claim]]:
    """The theorems, with one verdict each, and the experimental claims, with two."""
    return (
        list(theorems.claims(theory)),
        [*experiments.claims(records), theorems.global_by_replanning(theory)],
    )


def summary(records: Records, noise: float = 0.2) -> dict[str, pd.DataFrame]:
    """Three measures, each with a row for each system and a column for each contestant.

    An entry is NaN where a contestant did not learn the task, or did not reach the line.
    """
    if noise not in LEVELS[1:]:
        raise ValueError(f"noise must be one of the recorded levels, {LEVELS[1:]}, not {noise}")

    def measures(system: str, methods: list[str]) -> tuple[float, ...]:
        best, error = findings.best_known(records, system), champions(records, system, methods)
        if not (method := findings.strongest(records, system, methods)):
            return np.nan, np.nan, error["median"].get(noise, np.nan)
        seconds = findings.to_reach(records, system, method, 1.5 * best).seconds.median()
        return seconds, findings.costs(records, system)[method] / best, error["median"].get(noise)

    values = np.array(
        [[measures(system, list(methods)) for methods in CONTESTANTS.values()] for system in TASKS],
        dtype=float,
    )
    names = (
        "CPU s to 1.5 × best cost",
        "final cost ÷ best cost",
        f"error at {noise:.0%} noise",
    )
    values[np.isinf(values)] = np.nan
    return {
        name: pd.DataFrame(values[..., i], index=TASKS, columns=list(CONTESTANTS))
        for i, name in enumerate(names)
    }


def headlines(records: Records) -> str:
    """The findings that matter, as a Markdown list. The README and the introduction show it too."""
    times = {}
    for planner, rivals in (PRINTED, ["PPO"]), (OURS, LEARNERS):
        leads = [findings.lead(records, system, planner, rivals) for system in paper.SECONDS]
        ratios = [lead.seconds for lead in leads if lead]
        times[planner] = f"{short(min(ratios))} to {short(max(ratios))}"
    costs = {system: findings.costs(records, system) for system in TASKS}
    cheaper = [s for s, own in costs.items() if own["PPO"] < own[PRINTED]]
    over = [findings.excess(records, system, "PPO") for system in TASKS]
    ours = tally(under_noise.contests(records, OURS, LEARNERS))
    theirs = tally(under_noise.contests(records, PRINTED, ["PPO"]))
    items = [
        "**The central theorem holds.** Planning as if there were no noise costs only O(ε⁴), given "
        "the exact feedback gain.",
        "**D2C is not global.** The theorem that iLQR finds the global minimum is false, and "
        "replanning does not guarantee it either.",
        "**As printed, D2C is not orders of magnitude faster than good RL.** PPO learns all six "
        f"tasks in minutes, and ends at a lower cost than the paper's algorithm on "
        f"{named(cheaper)}. To a cost that both reach, PPO takes {times[PRINTED]} times as long.",
        f"**Our solver wins the race.** With a trust region and momentum, it is {times[OURS]} "
        "times as fast as the best RL on the five MuJoCo tasks. PPO's final cost is "
        f"{min(over):.0%} to {max(over):.0%} higher. But D2C sets the simulator's state and "
        "differentiates the cost, and RL does neither.",
        f"**In noise, neither side always wins.** Over {sum(ours)} pairs of a task and a level of "
        f"noise, our solver ends nearer the goal than the best RL in {ours[0]}, and farther in "
        f"{ours[2]}. The paper's own plan and gain lose to PPO in {theirs[2]} of {sum(theirs)}.",
        f"**Our worst results are in strong noise.** {under_noise.worst_results(records)}",
    ]
    return "".join(f"- {item}\n" for item in items)
