"""What the chapter on speed and the README make of a benchmark's record."""

import math

import pytest

from benchmarks import readme
from d2c_lib.evidence import speed
from d2c_lib.evidence.records import NAMES
from d2c_lib.experiments.results import Result


@pytest.fixture
def record():
    """Crocoddyl wins on the pendulum, mostly misses on the fish, and else takes thrice as long."""
    times = {
        speed.ONE: [4, 4, 4],
        speed.TWO: [1, 2, 9],
        speed.PEER: [5, 6, None],
        speed.PAPER: [None],
    }
    odd = {("pendulum", speed.PEER): [1], ("fish", speed.PEER): [None, 3, None]}
    race = [
        {"task": task, "solver": solver, "to_limit": t, "cost": 1000.0 + i, "steps": 7}
        | {"whole": 2 * (t or 0), "floor": (t or 0) * (0.5 if task == "material" else 1.6)}
        | {"megabytes": 100.0 + i}
        for task in NAMES
        for solver in times
        for i, t in enumerate(odd.get((task, solver), times[solver]))
    ]
    return Result({}, 0, {"race": race})


def test_a_solver_that_misses_shows_the_cost_that_it_reached(record):
    solvers = speed.ONE, speed.TWO, speed.PEER, speed.PAPER
    assert [speed.entry(record, "fish", solver) for solver in solvers] == [
        "4",
        "2",
        "missed, at 1,001 (1 of 3)",
        "missed, at 1,000",
    ]
    assert speed.entry(record, "material", speed.PEER) == "6 (2 of 3)"


def test_medians_keep_the_tasks_order_and_count_a_miss_as_endless(record):
    peer = speed.medians(record, speed.PEER)
    assert list(peer.to_limit.items()) == list(zip(NAMES, [1, 6, 6, 6, math.inf, 6], strict=True))
    assert speed.medians(record, speed.TWO).loc["fish", ["whole", "floor"]].tolist() == [4, 3.2]


def test_the_readme_agrees_with_the_record(record):
    text = readme.README.read_text("utf-8")
    assert f"Each run had {speed.recorded().parameters['cap']:g} s" in text
    assert readme.rewritten(text, speed.recorded()) == text, "run python -m benchmarks.readme"
    assert "| Fish | 26 | 1,290 | 2 | missed, at 1,001 (1 of 3) |" in readme.rewritten(text, record)
