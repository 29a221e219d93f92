"""Findings put into words, as the rows of the tables on training with and without noise."""

from collections.abc import Iterable

from d2c_lib.evidence import findings
from d2c_lib.evidence.findings import Lead, Row
from d2c_lib.evidence.records import LEARNERS, OURS, PAPERS_RL, PRINTED, Records
from d2c_lib.tasks import TASKS

Leads = dict[str, Lead | None]  # by system; None where no rival learned the task

PAIRS = {
    "paper's algorithm v. best of DDPG, TD3, SAC": (PRINTED, PAPERS_RL),
    "paper's algorithm v. PPO": (PRINTED, ("PPO",)),
    "our solver v. best RL": (OURS, LEARNERS),
}
VARIANTS = {
    "chosen": "all three changes",
    "no-batch": "one episode at a time",
    "no-hold": "a new control at every step",
    "late-reward": "terminal cost paid at the end",
    "short-sight": "paid at the end, and γ = 0.99 a step",
}


def leads(records: Records) -> dict[str, Leads]:
    """The race of each of `PAIRS`, on every system."""
    return {
        pair: {system: findings.lead(records, system, *sides) for system in TASKS}
        for pair, sides in PAIRS.items()
    }


def lead_rows(races: dict[str, Leads], axis: str) -> list[Row]:
    """RL's "seconds" or "steps" as a multiple of the planner's, with the rival's name."""

    def told(lead: Lead | None) -> str | None:
        return f"{findings.short(getattr(lead, axis))} ({lead.rival})" if lead else None

    return [
        {"system": system} | {pair: told(own[system]) for pair, own in races.items()}
        for system in TASKS
    ]


def fewer_steps(race: Leads) -> list[str]:
    """The systems on which RL took fewer simulator steps than the planner."""
    return [system for system, lead in race.items() if lead and lead.steps < 1]


def ablation_rows() -> list[Row]:
    """What PPO reaches with each of our changes undone, the best variant first."""
    return [
        {
            "PPO with": VARIANTS[str(variant)],
            "median cost": row.cost,
            "best seed": row.low,
            "worst seed": row.high,
            "simulator steps": findings.short(row.steps),
        }
        for variant, row in findings.ablation().iterrows()
    ]


def matched_rows(cases: Iterable[Row]) -> list[Row]:
    """The rows of `under_noise.matched`, with each test's outcome named by its winner."""
    rows = []
    for case in cases:
        helped = {True: "helps", False: "harms", None: "tie"}[case["it helped"]]
        rows.append(
            {
                "system": case["system"] + (", state too" if case["channel"] == "both" else ""),
                "noise": case["noise"],
                "RL trained at it": case["RL"],
                "RL trained otherwise": case["other RL"],
                "training at it": None if case["other RL"] is None else helped,
                "D2C": case["D2C"],
                "winner": {True: "D2C", False: "RL", None: "tie"}[case["D2C wins"]],
            }
        )
    return rows
