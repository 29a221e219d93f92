"""Every check of the scorecard can pass and can fail, on results that are made up for it."""

import itertools
from functools import cache
from types import SimpleNamespace
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from d2c_lib import TASKS
from d2c_lib.display import figure
from d2c_lib.evidence import (
    charts,
    checks_of_theory,
    claims,
    findings,
    scorecard,
    theorems,
    verdicts,
    winners,
)
from d2c_lib.evidence.comparisons import FAILED, contest, sign_test, variance_test
from d2c_lib.evidence.records import (
    AWARE,
    FILTERED,
    HELD,
    NAMES,
    OURS,
    PAPERS_DDPG,
    PRINTED,
    Records,
)
from d2c_lib.evidence.verdicts import Finding
from d2c_lib.tasks.examples import saddle

RUN = "system", "method", "trained_at", "seed"
# What each check of the theory would measure if the paper's claim were true, and if it were false.
MEASURED = {
    "loss_orders": ((4, 2), (2, 2)),
    "printed_gain_error": (0.004, 0.2),
    "gauss_newton_mismatch": (0, 0.1),
    "slopes": ([-1], [1]),
    "descents": (
        ([1e-7], [SimpleNamespace(cost=5)] * 2),
        ([0.1], [SimpleNamespace(cost=5), SimpleNamespace(cost=9)]),
    ),
    "contraction": (0.01, 0.75),
    "jacobian_errors": ((0, 0.01), (0.5, 0.5)),
    "hessian_error": (1e-6, 0.5),
    "replanned": ((5, 5), (9, 9)),
}
LUCK = np.random.default_rng(0).uniform(1, 2, 20)  # each episode's, shared by all controllers


def noise_row(system, method, cost, channel="control", trained_at=0.0, level=0.1, error=None):
    costs = cost * LUCK
    errors = costs if error is None else error * LUCK
    return dict(zip(RUN, (system, method, trained_at, 0), strict=True)) | {
        **{"channel": channel, "level": level, "learned": True, "diverged": 0, "episodes": 20},
        "success": float(cost < 1) if np.ndim(cost) == 0 else None,
        **{"cost": np.median(costs), "error": np.median(errors), "costs": costs, "errors": errors},
    }


def in_noise(*rows):
    return Records(*[pd.DataFrame(rows)] * 4)


@cache
def world(true):
    """Results in which every experimental claim of the paper is true, or every one is false."""
    runs, curves, noise, warm = [], [], [], []
    for system, method, seed in itertools.product(
        TASKS, (OURS, PRINTED, "PPO", "DDPG", PAPERS_DDPG), range(4)
    ):
        plans, keys = method in (OURS, PRINTED), (system, method, 0.0, seed)
        wins, keys = plans == true, dict(zip(RUN, keys, strict=True))
        learned = plans or (method == PAPERS_DDPG and system != "material") if true else not plans
        seconds, steps, cost = (1.0, 1e6, 100.0) if wins else (1e3, 1e3, 100.0 + 9 * seed)
        runs.append(
            keys
            | {"learned": learned, "cost": cost, "terminal_error": 0 if wins else seed}
            | {"seconds": seconds, "plan_seconds": 0.99, "steps": steps, "controls": 10}
            | {"gains": 10, "parameters": 1000 if true else 5}
        )
        curves.append(keys | {"seconds": seconds, "steps": steps, "cost": cost})
        warm.append(keys | {"warm_steps": 1 if true else 9, "cold_steps": 3})
    for system in TASKS:
        planned = {OURS: 2, PRINTED: 2, "iLQR gain": 2, "replanning": 1, "paper's replanning": 1}
        noise += [noise_row(system, m, e if true else 99 / e) for m, e in planned.items()]
        noise += [noise_row(system, m, 2) for m in ("exact gain", "paper's plan, exact gain")]
        noise += [
            noise_row(system, m, 0.01 if true else 99, "sensors") for m in (PRINTED, FILTERED)
        ]
        for method in "PPO", "DDPG":
            noise.append(noise_row(system, method, 5))
            noise.append(noise_row(system, method, 6 if true else 3, trained_at=0.1))
            noise.append(noise_row(system, method, 20 if true else 3, "both"))
    return Records(*map(pd.DataFrame, (runs, curves, noise, warm)))


def judged(records):
    return {claim.title: [f.verdict for f in claim.findings] for claim in claims.claims(records)}


@pytest.mark.parametrize(("true", "verdict"), [(True, verdicts.YES), (False, verdicts.NO)])
def test_each_experimental_claim_follows_the_results(true, verdict):
    found = judged(world(true))
    assert found == dict.fromkeys(found, [verdict] * 2) and len(found) > 12


def make_theory(monkeypatch, true):
    for name, values in MEASURED.items():
        monkeypatch.setattr(checks_of_theory, name, lambda *_, value=values[not true]: value)


@pytest.mark.parametrize(("true", "verdict"), [(True, verdicts.YES), (False, verdicts.NO)])
def test_each_theorem_follows_the_measurements(monkeypatch, true, verdict):
    make_theory(monkeypatch, true)
    found = [finding.verdict for claim in theorems.claims() for finding in claim.findings]
    assert found == [verdict] * 12


def test_the_gradient_that_judges_stationarity_is_the_true_one():
    # J = ½ (a² + b²) + 1.5 (a² + b − 1)², at a = 2 and b = 1.
    assert checks_of_theory.gradient(saddle(), np.array([[2.0], [1]])) == pytest.approx([50, 13])


def test_a_win_over_a_policy_that_never_learned_counts_for_nothing():
    good = world(True)
    planned = good.noise.method.isin([OURS, PRINTED])
    noise, runs = good.noise.assign(learned=planned), good.runs.assign(learned=good.runs.cost < 0)
    records = Records(runs, good.curves, noise, good.warm)
    for test in claims.robust, claims.faster, claims.steadier, claims.beats_noisy_training:
        for side in claims.PAPERS, claims.BOOKS:
            assert test(records, side).verdict == verdicts.OPEN


WON, TIED, LOST = [True], [None], [False]


@pytest.mark.parametrize(
    ("systems", "verdict", "if_universal"),
    [
        ([WON, WON * 2 + TIED], verdicts.YES, verdicts.YES),
        ([WON, WON + TIED], verdicts.MOSTLY, verdicts.MOSTLY),
        ([WON, WON * 7 + LOST], verdicts.MOSTLY, verdicts.NO),
        ([WON, WON, LOST], verdicts.MOSTLY, verdicts.NO),
        ([WON, LOST], verdicts.PARTLY, verdicts.NO),
        ([WON, LOST, LOST], verdicts.NO, verdicts.NO),
        ([WON, TIED, TIED], verdicts.OPEN, verdicts.OPEN),
        ([WON + TIED * 2], verdicts.OPEN, verdicts.OPEN),
        ([WON], verdicts.OPEN, verdicts.OPEN),
        ([LOST], verdicts.NO, verdicts.NO),
        ([], verdicts.OPEN, verdicts.OPEN),
    ],
)
def test_verdicts_follow_the_stated_rule(systems, verdict, if_universal):
    tests = dict(zip(TASKS, systems, strict=False))
    assert Finding(tests).verdict == verdict
    assert Finding(tests, universal=True).verdict == if_universal


def test_a_finding_accounts_for_every_system():
    finding = Finding({"fish": WON, "pendulum": WON, "swimmer3": LOST, "material": TIED})
    assert str(finding) == (
        "Holds on the pendulum and the fish. Fails on the 3-link swimmer. Undecided on the "
        "material. Not tested on the cart-pole and the 6-link swimmer."
    )


def test_a_tie_does_not_pass_as_comparable():
    exact = noise_row("fish", "exact gain", 1)
    plain = noise_row("fish", "iLQR gain", np.tile([0.5, 3], 10))
    assert claims.comparable(in_noise(exact, plain), claims.BOOKS).tests == {"fish": TIED}


def test_cost_decides_and_the_error_is_told_beside_it():
    records = in_noise(noise_row("fish", OURS, 3, error=1), noise_row("fish", "PPO", 2, error=2))
    finding = claims.robust(records, claims.BOOKS)
    assert (finding.tests, finding.by_error.tests) == ({"fish": LOST}, {"fish": WON})


def test_a_level_at_which_most_episodes_of_both_sides_diverge_is_no_test():
    mostly = np.where(np.arange(20) < 8, 1, np.inf)
    rows = [noise_row("fish", OURS, np.inf, level=0.8), noise_row("fish", "PPO", mostly, level=0.8)]
    records = in_noise(*rows, noise_row("fish", OURS, 1), noise_row("fish", "PPO", 2))
    assert claims.robust(records, claims.BOOKS).tests == {"fish": WON}


def test_replanning_is_not_credited_with_beating_rl_that_was_not_run():
    rows = [noise_row("material", m, c, level=0.5) for m, c in (("replanning", 1), (OURS, 9))]
    assert not claims.replanning(
        in_noise(*rows, noise_row("material", "PPO", 9)), claims.BOOKS
    ).tests


def test_a_rival_with_one_seed_does_not_hide_the_others_variance():
    good = world(False)
    lucky = good.runs.query("method == 'DDPG' and seed == 0").assign(method="SAC", cost=1.0)
    finding = claims.steadier(good._replace(runs=pd.concat([good.runs, lucky])), claims.PAPERS)
    assert finding.systems(False) == list(TASKS)


@pytest.mark.parametrize("n", [5, 6, 40])
def test_the_sign_test_is_scipys_and_a_diverged_episode_loses(n):
    for wins in range(n + 1):
        first, sure = (
            np.where(np.arange(n) < wins, 0, np.inf),
            stats.binomtest(wins, n).pvalue < 0.05,
        )
        assert sign_test(first, np.ones(n)) == (wins > n / 2 if sure else None)
    assert sign_test([np.inf] * n, [np.inf] * n) is None


def test_variances_tie_within_the_f_interval_or_below_the_floor():
    sample, edge = pd.Series(np.arange(5.0)), stats.f.ppf(0.975, 4, 4) ** 0.5
    ratios = 1.01 * edge, 0.99 * edge, 0.99 / edge
    assert [variance_test(sample, ratio * sample) for ratio in ratios] == [True, None, False]
    assert variance_test(1e-14 * sample, 1e-7 * sample, floor=1e-3) is None


def test_a_contest_takes_each_sides_best_run_on_the_episodes_that_both_ran():
    short = noise_row("fish", OURS, 3)
    short["costs"] = short["costs"][:8]
    lost = [noise_row("fish", method, np.inf, level=0.8) for method in (OURS, "PPO")]
    records = in_noise(short, noise_row("fish", "PPO", 4), noise_row("fish", "PPO", 1), *lost)
    weak, strong = contest(records.entrants(OURS), records.entrants("PPO")).itertuples()
    assert (weak.level, weak.ratio, weak.outcome) == (0.1, pytest.approx(3), False)
    assert np.isnan(strong.ratio) and strong.outcome == FAILED


def test_the_race_is_to_a_cost_that_most_seeds_of_both_sides_reach():
    records = world(False)  # the planners' seeds end at 100, 109, 118 and 127, after 1,000 s
    lead = findings.leads(records, OURS, ["PPO"]).loc["fish"]
    assert lead.tolist() == ["PPO", pytest.approx(1e-3), pytest.approx(1e3)]
    # A seed that never gets to the line, at 118, counts as endless, however soon it ends.
    hasty = records.curves.assign(seconds=records.curves.seed.map({0: 1, 1: 2, 2: 4, 3: 0}))
    hasty.loc[hasty.method == "PPO", "seconds"] = 6
    assert findings.leads(records._replace(curves=hasty), OURS, ["PPO"]).seconds["fish"] == 2


def test_the_scorecard_has_one_link_a_claim_and_can_list_one_verdict(monkeypatch):
    make_theory(monkeypatch, False)
    groups = scorecard.groups(world(True))
    page = scorecard.html(groups)
    assert list(groups) == ["Mathematics", "Training", "Reliability", "Noise", "Replanning"]
    count = sum(map(len, groups.values()))
    assert page.count("<details>") == page.count("<a ") == count == 28
    assert "6 of 6 systems tested" in page and "2 of 2 systems" in page
    assert scorecard.html(groups, verdicts.NO).count("<details>") == len(groups["Mathematics"]) + 1
    with pytest.raises(ValueError, match="only must be one of"):
        scorecard.html(groups, "true")


def test_the_figure_of_winners_joins_like_levels_and_draws_only_the_runs_that_were_made():
    costs = {0.05: 1, 0.1: 1, 0.2: 2, 0.4: 8, 0.8: 8}
    rows = [noise_row("fish", OURS, cost, level=level, error=1) for level, cost in costs.items()]
    rows += [noise_row("fish", "PPO", 2, level=level) for level in (0.05, 0.1, 0.2, 0.3, 0.4)]
    contests = winners.main_contests(in_noise(*rows))

    def bars(measure):
        """The first level of each, the number of levels and the word."""
        parts = list(ElementTree.fromstring(winners.svg(contests, measure)))
        assert [part.text for part in parts if part.text in NAMES.values()] == ["fish"]
        return [
            (
                round((float(bar.get("x")) - winners.LEFT) / winners.WIDTH),
                round(float(bar.get("width")) / winners.WIDTH),
                word.text,
            )
            for bar, word in itertools.pairwise(parts)
            if bar.get("fill") in winners.FILLS.values()
        ]

    assert bars("cost") == [(0, 2, "D2C"), (2, 1, "tie"), (4, 1, "RL")]
    assert bars("error") == [(0, 3, "D2C"), (4, 1, "D2C")]


def test_the_finding_on_noise_tells_the_losses_and_what_is_left_at_equal_rates():
    def told(held):
        costs = {OURS: (1, 4), AWARE: (1, 1), "PPO": (2, 2)}
        rows = [noise_row("fish", HELD, held)]
        for method, (fish, material) in costs.items():
            rows += [noise_row("fish", method, fish), noise_row("material", method, material)]
        return scorecard.headlines(world(True)._replace(noise=in_noise(*rows).noise))

    assert "RL on the fish and loses on the material;" in told(4)
    assert "wins on the fish and the material." in told(4)
    assert told(4).count("\n") == 5
    assert told(4).endswith("on no system.\n") and told(1).endswith("on the fish.\n")


def test_labels_stand_at_the_last_finite_point_and_apart():
    fig = (
        figure("x", "y", logy=True).line([0, 1, 2], [1, 10, np.nan], "a").line([0, 1], [2, 10], "b")
    )
    first, second = charts.labelled(fig).layout.annotations
    assert (first.x, first.y) == (1, pytest.approx(1)) and second.y > first.y + 0.05
