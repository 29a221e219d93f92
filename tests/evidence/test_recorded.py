"""The book's recorded results still describe this code."""

import numpy as np
import pytest

import d2c_lib as d2c
from benchmarks import readme
from benchmarks.limits import LIMITS
from d2c_lib.evidence import scorecard, winners
from d2c_lib.evidence.comparisons import contest
from d2c_lib.evidence.records import OURS, recorded
from d2c_lib.experiments import results, studies
from d2c_lib.experiments.actors import Actor, PatchScaling, Scaling
from d2c_lib.experiments.episodes import Episodes
from d2c_lib.experiments.protocol import SMALL, scores, trials_at
from d2c_lib.experiments.settings import Settings


@pytest.mark.slow
@pytest.mark.parametrize("name", d2c.TASKS)
def test_a_recorded_solve_and_its_noisy_error_repeat(solved, name):
    problem, solution = solved(name)
    # Another processor's rounding can lead a swimmer to another gait, so the large tasks get slack.
    cost_tolerance, error_tolerance = (1e-3, 0.02) if name in SMALL else (0.05, 0.5)
    (run,) = results.load("training", system=name, method="ilqr", seed=0)
    assert solution.cost == pytest.approx(run.summary["cost"], rel=cost_tolerance)
    rows = results.table("robustness", "noise", system=name, method="linear", seed=0)
    row = rows.query("law == 'robust' and channel == 'control' and level == 0.2").iloc[0]
    now = scores(trials_at(problem, solution.policy, "control", 0.2, int(row.episodes)))
    assert now["median"] == pytest.approx(row["median"], rel=error_tolerance)


@pytest.mark.parametrize("name", d2c.TASKS)
def test_sixteen_recorded_seeds_meet_the_limits(name):
    runs = results.table("training", system=name, method="ilqr")
    assert len(runs) == 16
    assert runs.cost.max() <= LIMITS[name][0]
    missed = runs[runs.terminal_error > LIMITS[name][1]]
    if (name, missed.seed.tolist()) == ("swimmer3", [15]):
        pytest.xfail(f"a known miss: seed 15 ends {missed.terminal_error.item():.4f} m away")
    assert missed.empty


@pytest.mark.slow
@pytest.mark.parametrize("name", d2c.TASKS)
def test_the_recorded_seeds_are_what_this_code_gives(solved, name):
    costs = results.table("training", system=name, method="ilqr").set_index("seed").cost
    for seed in costs.index if name in SMALL else [1]:  # Seed 0 is solved above.
        cost = solved(name, seed)[1].cost
        assert cost == pytest.approx(costs[seed], rel=1e-3 if name in SMALL else 0.05)
        assert cost <= LIMITS[name][0]


@pytest.mark.parametrize(
    "path", sorted(results.RECORDED.glob("actors/*.npz")), ids=lambda p: p.stem
)
def test_a_recorded_actor_has_its_recorded_cost(path):
    name, method, *papers = path.stem.split("-")
    problem = d2c.task(name)
    cost = d2c.evaluate(problem, Actor.load(path, problem), episodes=1).cost[0]
    runs = results.table("rl", system=name, method=method, variant="" if papers else "tuned")
    assert cost == pytest.approx(runs.cost.min(), rel=0.01)


def test_the_recorded_runs_are_those_of_the_book_profile():
    planned = [run.parameters for run in studies.expand("book")]
    recorded = [r.parameters for study in studies.names() for r in results.load(study)]
    assert [run for run in recorded if run not in planned] == []
    assert [run for run in planned if run not in recorded] == []


@pytest.mark.parametrize(("method", "file"), [("PPO", "ppo"), ("paper's DDPG", "ddpg-paper")])
def test_an_actor_meets_the_recorded_noise_episode_by_episode(method, file):
    problem, records = d2c.task("pendulum"), recorded()
    actor = Actor.load(results.RECORDED / "actors" / f"pendulum-{file}.npz", problem)
    best = records.trained("pendulum", method).sort_values("cost").seed.tolist()[:1]
    rows = records.noise.query("system == 'pendulum' and method == @method and trained_at == 0")
    (errors,) = rows[rows.seed.isin(best)].query("channel == 'control' and level == 0.1").errors
    now = trials_at(problem, actor, "control", 0.1, 10).terminal_error
    assert now == pytest.approx(errors[:10], rel=0.01)


def test_the_fixed_words_of_the_findings_agree_with_the_records():
    records = recorded()
    gains = contest(records.entrants("iLQR gain"), records.entrants("exact gain"))
    assert gains.ratio.max() < 1.1, "the exact gain saves little or nothing"
    for system, ranks in ("fish", range(1, 5)), ("swimmer3", range(13, 17)):
        rank = records.trained(system, OURS).set_index("seed").cost.rank()[0]
        assert rank in ranks, "the caption of the main figure says how good the first seed is"


def test_the_readme_says_what_the_scorecard_says():
    text = readme.README.read_text("utf-8")
    assert scorecard.headlines(recorded()) in text, "run python -m benchmarks.readme"
    contests = winners.main_contests(recorded())
    for measure, path in readme.FIGURES.items():
        assert path.read_text("utf-8") == winners.svg(contests, measure), "likewise"


def objective(problem, settings, controls):
    """The discounted return of open-loop controls. Holding would change them, so γ is per step."""
    n, m = problem.system.n_dx, problem.system.n_u
    kind = PatchScaling if settings.patches else Scaling
    scaling = kind(problem, np.ones(n), -np.ones(m), np.ones(m))
    episodes = Episodes(scaling, 1, 1, settings.reward, np.random.default_rng(0))
    rewards = [episodes.step(u.reshape(-1, episodes.parts).T)[0].sum() for u in controls]
    return rewards @ settings.gamma ** (np.arange(len(rewards)) // settings.hold)


@pytest.mark.slow
@pytest.mark.parametrize("name", d2c.TASKS)
def test_what_rl_is_trained_on_ranks_d2cs_plan_above_doing_nothing(solved, name):
    problem, solution = solved(name)
    plan, runs = solution.policy.controls, studies.expand("book", ["rl"], system=[name], seed=[0])
    for run in (run for run in runs if run.method in ("ppo", "ddpg")):  # the rest share DDPG's
        settings = Settings(**run.options["settings"])
        if run.variant or name == "swimmer3":  # where the paper's DDPG is taught to lie still
            ahead = objective(problem, settings, plan) > objective(problem, settings, 0 * plan)
            assert ahead == bool(run.variant)
