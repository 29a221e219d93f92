"""Who does better, and whether the sample is large enough to say.

Each test gives True if the first side is better, False if the second is, and None for a tie: a
difference that chance could explain, at 95% confidence. A tie is neither a win nor a loss.
"""

from collections.abc import Iterable

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

Outcome = bool | None
TAIL = 0.025  # on each side
FAILED = "fail"  # in place of an outcome, where the median episode of each side diverges
CASE = ["system", "level"]


def sign_test(first: ArrayLike, second: ArrayLike) -> Outcome:
    """Is the first lower in more of the paired episodes than a fair coin would explain?

    The test needs no bell curve, and takes a diverged episode as it is: infinitely bad. Pairs that
    are equal are left out.
    """
    wins = np.less(first, second).sum()
    losses = np.greater(first, second).sum()
    chance = special.bdtr(min(wins, losses), wins + losses, 0.5)
    return bool(wins > losses) if chance < TAIL else None


def variance_test(first: pd.Series, second: pd.Series, floor: float = 0.0) -> Outcome:
    """Does the first sample vary less (an F-test)? Deviations below `floor` count as `floor`."""
    ratio = max(first.var(), floor**2) / max(second.var(), floor**2)
    chance = special.fdtr(len(first) - 1, len(second) - 1, ratio)
    return bool(chance < 0.5) if min(chance, 1 - chance) < TAIL else None


def best(rows: pd.DataFrame, measure: str = "cost") -> pd.DataFrame:
    """For each system and level, the row with the least median "cost" or "error"."""
    ranked = rows.assign(lost=rows.diverged / rows.episodes).sort_values(["level", measure, "lost"])
    return ranked.drop_duplicates(CASE)


def contest(
    first: pd.DataFrame, second: pd.DataFrame, measure: str = "cost", factor: float = 1.0
) -> pd.DataFrame:
    """The best of `first` against the best of `second`, on the episodes that both ran.

    Returns a row for each system and level that both have. Its `outcome` says whether the first is
    below `factor` times the second, unless both `FAILED`. Its `ratio` is the median of
    first / second over the episodes, less those in which both diverged.
    """
    rows = []
    for _, case in best(first, measure).merge(best(second, measure), on=CASE).iterrows():
        a, b = np.transpose([*zip(case[f"{measure}s_x"], case[f"{measure}s_y"], strict=False)])
        outcome = FAILED if case.cost_x == case.cost_y == np.inf else sign_test(a, factor * b)
        rows.append((case.system, case.level, (pd.Series(a) / b).median(), outcome))
    return pd.DataFrame(rows, columns=[*CASE, "ratio", "outcome"], dtype=object)


def tally(outcomes: Iterable[Outcome]) -> list[int]:
    """Wins, ties and losses."""
    return [*map(list(outcomes).count, (True, None, False))]
