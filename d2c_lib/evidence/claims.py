"""The paper's experimental claims. Each is judged twice, once for each `Side`."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import pandas as pd

from d2c_lib import TASKS
from d2c_lib.evidence import findings, paper
from d2c_lib.evidence.comparisons import CASE, FAILED, contest, variance_test
from d2c_lib.evidence.records import (
    FILTERED,
    LEARNERS,
    OURS,
    PAPERS_DDPG,
    PAPERS_RL,
    PRINTED,
    Records,
    does_task,
    idle,
)
from d2c_lib.evidence.verdicts import Claim, Finding
from d2c_lib.experiments.protocol import SMALL

MUCH = 1.25  # the factor that parts "far better" and "greatly" from "comparable" and "no better"
CAPS = (
    " The paper's algorithm ran to its own stopping rule from its first seed. Its other two had "
    "150 s, which cut most of them short on the swimmers and the fish."
)
DETAIL = "experiments_in_detail"


class Side(NamedTuple):
    """The methods that stand for each part of the paper's account."""

    planner: str
    rivals: Sequence[str]
    learner: str  # the rival that is also trained in noise
    network: str  # the rival whose weights are counted
    gains: tuple[str, str]  # the iLQR gain and the exact one, around this planner's plan
    replanner: str
    sensing: str  # the controller that meets noisy sensors


PAPERS = Side(
    PRINTED,
    PAPERS_RL,
    "DDPG",
    PAPERS_DDPG,
    (PRINTED, "paper's plan, exact gain"),
    "paper's replanning",
    PRINTED,
)
BOOKS = Side(OURS, LEARNERS, "PPO", "PPO", ("iLQR gain", "exact gain"), "replanning", FILTERED)
_CLAIMS: list[tuple] = []


def _claim(*about: str) -> Callable:
    """Register a test, with the fields of its `Claim` from the title to the evidence."""

    def register(test: Callable) -> Callable:
        _CLAIMS.append((test, *about))
        return test

    return register


def claims(records: Records) -> Iterator[Claim]:
    for test, *about in _CLAIMS:
        yield Claim._make([*about, [test(records, PAPERS), test(records, BOOKS)]])


def paired(first: pd.DataFrame, second: pd.DataFrame, factor: float = 1.0, **more: Any) -> Finding:
    """Is the first below `factor` times the second? Cost decides, and the error is told too.

    A level at which both sides fail is no test.
    """

    def tests(measure: str) -> dict:
        cases = contest(first, second, measure, factor)
        return dict(cases[cases.outcome != FAILED].groupby("system").outcome.agg(list))

    return Finding(tests("cost"), by_error=Finding(tests("error"), **more), **more)


def _each(
    values: pd.Series, holds: pd.Series, words: str, spec: str = ",g", **more: Any
) -> Finding:
    """One test of one value on each system. `words` has a {} for the values' range."""
    tests = {str(system): [bool(outcome)] for system, outcome in holds.items()}
    return Finding(tests, words.format(findings.span(values, spec)), **more)


@_claim(
    "D2C is orders of magnitude faster than RL",
    "D2C learns the optimal policy orders of magnitude faster than the RL methods",
    "§V-B, Table I",
    "The strongest rival that learned takes 100 times as long to a cost that both reach. "
    "Untested where no rival learned." + CAPS,
    "09_training_efficiency#cell-leads",
)
def faster(records: Records, side: Side) -> Finding:
    ratios = findings.leads(records, side.planner, side.rivals).seconds.filter(TASKS[:5])
    return _each(ratios, ratios >= 100, "RL takes {} times as long.", scope=TASKS[:5])


@_claim(
    "RL needs fewer simulator steps on the swimmers and fish",
    "the data efficiency of DDPG seems better (in the swimmers and fish)",
    "Appendix",
    "The strongest rival that learned takes fewer steps to a cost that both reach." + CAPS,
    "09_training_efficiency#cell-leads",
)
def frugal(records: Records, side: Side) -> Finding:
    ratios = findings.leads(records, side.planner, side.rivals).steps.filter(TASKS[2:5])
    return _each(ratios, ratios < 1, "RL takes {} times as many steps.", scope=TASKS[2:5])


@_claim(
    "The gains take little of the training time",
    "the estimation of the feedback gain takes a very small fraction of the training time",
    "§V-C",
    "All that follows the search takes under a tenth of the time.",
    f"{DETAIL}#cell-feedback-time",
)
def cheap_feedback(records: Records, side: Side) -> Finding:
    shares = findings.feedback_share(records, side.planner)
    return _each(shares, shares < 0.1, "They take {} of it.", ".0%")


@_claim(
    "RL searches over many more numbers",
    "the RL parameter size equals the size of the neural networks, which is much larger",
    "§V-B",
    "RL trains twice as many numbers as the plan has controls. The paper's algorithm meets the "
    "paper's DDPG, and our solver meets PPO.",
    f"{DETAIL}#cell-parameters",
)
def smaller(records: Records, side: Side) -> Finding:
    ratios = records.seeds(side.network).parameters.max() / records.seeds(OURS).controls.max()
    return _each(ratios, ratios > 2, "RL has {} times as many, if D2C's gains are left out.")


@_claim(
    "RL's networks cannot be smaller",
    "we cannot really make them smaller without loss of convergence",
    "Appendix, of DDPG's networks",
    "With under a tenth of the paper's weights, RL fails to learn from most seeds. Undecided if "
    "the paper's DDPG fails too. The first verdict is for our DDPG, and the second for PPO.",
    f"{DETAIL}#cell-parameters",
)
def minimal(records: Records, side: Side) -> Finding:
    tests = {}
    for system in TASKS[:5]:
        own = records.trained(system, side.learner)
        small = own.learned[own.parameters < paper.PARAMETERS[system][1] / 10]
        large = findings.strongest(records, system, [PAPERS_DDPG])
        if len(small):
            tests[system] = [False if small.mean() >= 0.5 else bool(large) or None]
    return Finding(tests, scope=TASKS[:5], universal=True)


@_claim(
    "D2C controls the material, and RL cannot",
    "D2C converges very quickly … whereas DDPG fails to converge to the correct goal state",
    "§V-B, Fig. 4",
    "D2C learns the task from every seed, and no rival does. DDPG had one run of ten minutes.",
    "13_material#cell-patches",
)
def material(records: Records, side: Side) -> Finding:
    rival = findings.strongest(records, "material", side.rivals)
    alone = records.trained("material", side.planner).learned.all() and not rival
    measured = f"{rival or 'No rival'} learns it."
    return Finding({"material": [bool(alone)]}, measured, ["material"])


@_claim(
    "Training is stable",
    "the training is stable",
    "§V-D, Fig. 3",
    "Every seed learns the task.",
    "10_reliability#cell-spread",
)
def stable(records: Records, side: Side) -> Finding:
    shares = records.seeds(side.planner).learned.mean()
    return _each(shares, shares == 1, "{} of a system's seeds learn it.", ".0%")


@_claim(
    "D2C varies less between seeds than RL",
    "their training variance is still much higher than D2C",
    "§V-D, Table I",
    "By an F-test, the terminal error varies less than that of the strongest rival that learned "
    "and has three seeds or more." + CAPS,
    "10_reliability#cell-spread",
)
def steadier(records: Records, side: Side) -> Finding:
    tests = {}
    for system in TASKS:
        if rival := findings.strongest(records, system, side.rivals, seeds=3):
            ours = records.trained(system, side.planner).terminal_error
            theirs = records.trained(system, rival).terminal_error
            tests[system] = [variance_test(ours, theirs, 1e-3 * idle(system)[1])]
    return Finding(tests)


@_claim(
    "D2C always finds the same policy",
    "D2C always results in the same policy (with a very small variance)",
    "§V-D, Fig. 6",
    "The seeds' costs lie within 2% of each other." + CAPS,
    "10_reliability#cell-paths",
)
def repeatable(records: Records, side: Side) -> Finding:
    gaps = findings.cost_range(records, side.planner)
    return _each(gaps, gaps < 0.02, "Costs differ by {}.", ".0%", universal=True)


@_claim(
    "D2C beats RL at every level of noise",
    "the performance of D2C is actually better than the RL methods at all noise levels",
    "§V-C, Fig. 3",
    "At each level, D2C costs less than the best rival. The paper's own measure is terminal error.",
    "11_robustness#cell-league",
)
def robust(records: Records, side: Side) -> Finding:
    return paired(records.entrants(side.planner), records.entrants(*side.rivals), universal=True)


@_claim(
    "The iLQR gain is about as good as the optimal one",
    "the converged iLQR feedback gain offers very comparable performance to the optimal feedback "
    "gain",
    "§IV-C",
    "At each level, the iLQR gain costs under 1.25 times as much, where the exact gain exists.",
    f"{DETAIL}#cell-gains",
)
def comparable(records: Records, side: Side) -> Finding:
    plain, exact = (records.entrants(gain) for gain in side.gains)
    return paired(plain, exact, MUCH)


@_claim(
    "D2C beats RL that trained in the noise",
    "the D2C policy outperforms all the DDPG policies within the performance threshold",
    "§V-E, Fig. 5",
    "D2C costs less at each level that the rival trained in. The paper's algorithm meets our DDPG, "
    "and our solver meets PPO.",
    "14_stochastic_learning#cell-matched",
)
def beats_noisy_training(records: Records, side: Side) -> Finding:
    matched = records.entrants(side.learner).query("trained_at == level")
    return paired(records.entrants(side.planner), matched, universal=True)


@_claim(
    "Training in the noise gains RL little",
    "the DDPG policy trained at a specific noise level does not perform better than a DDPG policy "
    "trained at a different noise level",
    "§V-E",
    "The best policy that trained at another level, or without noise, costs under 1.25 times as "
    "much as the best that trained at the test's level.",
    "14_stochastic_learning#cell-matched",
)
def noise_is_no_help(records: Records, side: Side) -> Finding:
    rows = records.entrants(side.learner)
    same = rows.trained_at == rows.level
    return paired(rows[~same], rows[same], MUCH)


@_claim(
    "State noise hurts RL far more than control noise alone",
    "The problem is greatly exacerbated in the presence of state noise",
    "§V-E, Fig. 5",
    "At each level up to 20%, adding state noise makes the best rival cost over 1.25 times as "
    "much. The paper gives no size for that noise, and these rivals did not train in it. "
    "This compares RL with itself, not with D2C.",
    f"{DETAIL}#cell-state-noise",
)
def state_noise(records: Records, side: Side) -> Finding:
    alone = records.entrants(*side.rivals).query("level <= 0.2 and system in @SMALL")
    return paired(alone, records.entrants(*side.rivals, channel="both"), 1 / MUCH, scope=SMALL)


@_claim(
    "D2C works with the paper's noisy sensors",
    "measurement noise variance V = 0.01 × I for all cases",
    "Appendix",
    "With that noise, and 10% in the control, the median episode still does the task: by the "
    "paper's test of success, where it has one. The paper only lists this noise, and "
    "describes no filter, so its algorithm gets none. Our solver gets a Kalman filter.",
    "14_stochastic_learning#cell-sensors",
)
def sensors(records: Records, side: Side) -> Finding:
    rows = records.entrants(side.sensing, channel="sensors")
    tests = {
        r.system: [r.success >= 0.5 if r.system in SMALL else does_task(r.system, r.cost, r.error)]
        for _, r in rows.iterrows()
    }
    return Finding(tests, universal=True)


@_claim(
    "Replanning is far better than feedback or RL",
    "the performance of the replanned controller is far better than both D2C and the RL methods",
    "§V-C, Fig. 3",
    "At each level at which RL was tested too, the better of linear feedback and RL costs over "
    "1.25 times as much. The large systems have few levels and few episodes, and our "
    "replans stop at 30 an episode, which strong noise uses up.",
    "12_replanning#cell-worth",
)
def replanning(records: Records, side: Side) -> Finding:
    cases = records.entrants(*side.rivals)[CASE].drop_duplicates()
    rivals = records.entrants(side.planner, *side.rivals)
    return paired(records.entrants(side.replanner).merge(cases), rivals, 1 / MUCH)


@_claim(
    "A warm start makes replanning quicker",
    "With this warm start, the time and iterations taken in each replanning step are less",
    "§V-C",
    "Run to convergence from three noisy states, a warm search takes fewer simulator steps than a "
    "cold one, as a median.",
    "12_replanning#cell-replan-times",
)
def warm(records: Records, side: Side) -> Finding:
    own = records.warm[records.warm.method == side.planner]
    ratios = (own.warm_steps / own.cold_steps).groupby(own.system).median()
    return _each(ratios, ratios < 1, "It takes {} of the steps.", ".0%")
