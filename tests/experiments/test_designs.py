"""The controllers of the studies that set D2C on equal terms with RL, or with the paper."""

import numpy as np
import pytest

import d2c_lib as d2c
from d2c_lib.experiments import results
from d2c_lib.experiments.protocol import as_printed, episodes_key, trials_at
from d2c_lib.experiments.studies import designs
from d2c_lib.experiments.studies.paper_replanning import PaperReplanner


@pytest.mark.slow
def test_a_held_design_changes_its_control_at_ppos_rate_and_still_does_the_task():
    problem = d2c.task("cartpole", threads=1)
    controller = designs.held(problem, designs.hold_of("cartpole"))
    noisy = trials_at(problem, controller, "control", 0.05, 5, paths=True)
    assert (noisy.controls[:, ::2] == noisy.controls[:, 1::2]).all() and noisy.success.all()
    free = d2c.solve(problem).cost  # holding is a constraint, so it can only cost more
    assert free < d2c.evaluate(problem, controller, episodes=1).cost[0] < 1.1 * free


@pytest.mark.slow
def test_the_papers_replanning_replans_five_times_and_keeps_an_optimal_plan():
    problem = d2c.task("pendulum", threads=1)
    solution = d2c.solve(problem, **as_printed("pendulum"))
    trials = d2c.evaluate(problem, PaperReplanner(problem, solution.policy, 5), episodes=2)
    for replans in trials.replans:
        assert [replan.t for replan in replans if replan.accepted] == [5, 10, 15, 20, 25]
    assert trials.cost == pytest.approx(np.full(2, solution.cost), rel=0.01)


@pytest.mark.slow
def test_the_papers_replanning_meets_its_recorded_episodes():
    problem = d2c.task("cartpole", threads=1)
    controller = PaperReplanner(problem, d2c.solve(problem, **as_printed("cartpole")).policy, 5)
    (record,) = results.load("paper_replanning", system="cartpole")
    costs = record.arrays[episodes_key("paper replanning", "control", 0.3)][1]
    assert trials_at(problem, controller, "control", 0.3, 2).cost == pytest.approx(costs[:2], 0.02)
