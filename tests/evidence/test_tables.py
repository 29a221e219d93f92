"""The chapters' tables say what the findings under them say."""

import pytest

import d2c_lib as d2c
from d2c_lib.evidence import findings, tables
from d2c_lib.evidence.findings import Lead
from d2c_lib.evidence.records import recorded


def test_a_lead_is_shown_with_its_rival_and_no_rival_is_a_gap():
    race = dict.fromkeys(d2c.TASKS) | {
        "pendulum": Lead("SAC", cost=1, seconds=1234, steps=0.5),
        "fish": Lead("PPO", cost=1, seconds=0.3, steps=2),
    }
    seconds, steps = (
        {row["system"]: row["race"] for row in tables.lead_rows({"race": race}, axis)}
        for axis in ("seconds", "steps")
    )
    assert (seconds["pendulum"], steps["pendulum"]) == ("1,200 (SAC)", "0.5 (SAC)")
    assert seconds["cartpole"] is None
    assert tables.fewer_steps(race) == ["pendulum"]


def test_each_race_is_against_the_rivals_that_its_heading_names():
    printed, ppo, _ = (
        {lead.rival for lead in own.values() if lead} for own in tables.leads(recorded()).values()
    )
    assert printed and "PPO" not in printed and ppo == {"PPO"}


def test_every_recorded_variant_of_ppo_has_a_row():
    rows = tables.ablation_rows()
    assert len(rows) == len(findings.ablation()) == len(tables.VARIANTS)
    assert all(row["best seed"] <= row["median cost"] <= row["worst seed"] for row in rows)


@pytest.mark.parametrize(
    "outcome, other, words",
    [
        (True, 2.0, ("helps", "D2C")),
        (False, 2.0, ("harms", "RL")),
        (None, 2.0, ("tie", "tie")),
        (None, None, (None, "tie")),
    ],
)
def test_a_matched_case_names_its_winner(outcome, other, words):
    case = {"system": "fish", "channel": "control", "noise": 0.1, "RL": 1.0, "D2C": 3.0}
    case |= {"other RL": other, "it helped": outcome, "D2C wins": outcome}
    (row,) = tables.matched_rows([case])
    assert (row["training at it"], row["winner"]) == words
