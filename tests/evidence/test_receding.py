"""The tables of MPC against RL, from made-up episodes."""

import pandas as pd
import pytest

from d2c_lib.evidence import receding

RUNS = pd.DataFrame(
    {"system": "walker-run", "return": [600.0, 700.0], "period": 0.025, "run_steps": [2e6, 4e6]}
    | {"cpu_seconds": [50.0, 70.0], "episode_seconds": 25.0}
)


def test_returns_are_the_mean_and_the_worst_beside_the_published():
    (row,) = receding.beside_rl(RUNS)
    assert (row["MPC"], row["its worst"], row["SAC, 1M"]) == (650, 600, 635)


def test_a_gap_is_negative_where_mpc_leads():
    assert receding.gaps(RUNS, "SAC") == {"walker-run": -15}
    assert receding.gaps(RUNS, "TD-MPC2") == {"walker-run": 192}


def test_spending_is_per_episode():
    (row,) = receding.spending(RUNS)
    assert (row["episodes"], row["model steps (M)"], row["CPU time (s)"]) == (2, 3, 60)
    assert row["look-ahead (s)"] == pytest.approx(0.025 * receding.RECIPES["walker-run"].horizon)


def test_the_timed_episode_is_told():
    assert "its 25 s took" in receding.real_time()
