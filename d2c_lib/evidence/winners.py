"""Who wins at which noise on each system, as SVG for any page."""

from itertools import groupby

import pandas as pd

from d2c_lib.evidence.comparisons import FAILED, contest
from d2c_lib.evidence.records import AWARE, LEARNERS, MEASURES, NAMES, OURS, Records
from d2c_lib.experiments.protocol import LEVELS

FILLS = {True: "#1f6fb2", False: "#c4492b", None: "#dfe2e6", FAILED: "#f5ecd7"}
INK = "#22272e"
LEFT = 100  # the width of the systems' names
WIDTH = 31  # of one level of noise
HEIGHT = 22  # of one row
Contests = dict[str, tuple[pd.DataFrame, pd.DataFrame]]  # a heading, and the two sides


def main_contests(records: Records) -> Contests:
    """Those of the book's main figure."""
    rivals = records.entrants(*LEARNERS)
    return {
        "Plain D2C": (records.entrants(OURS), rivals),
        "D2C designed for the noise": (records.entrants(AWARE), rivals),
    }


def svg(contests: Contests, measure: str, one: str = "D2C", other: str = "RL") -> str:
    """A bar for each system, which names the winner along it. A gap is a test not run."""
    words = {True: one, False: other, None: "tie", FAILED: FAILED}
    title = f"Who has the lower {MEASURES[measure]}?"
    parts = [
        f'<text x="8" y="21" font-size="15" font-weight="bold">{title}</text>',
        '<text x="8" y="43">noise (%)</text>',
    ]
    for i, level in enumerate(LEVELS[1:]):
        parts.append(_centred(LEFT + WIDTH * (i + 0.5), 43, f"{100 * level:g}", INK))
    y = 48
    for heading, (first, second) in contests.items():
        parts.append(f'<text x="8" y="{y + 16}" font-weight="bold">{heading}</text>')
        y += HEIGHT
        cases = contest(first, second, measure)
        for system, name in NAMES.items():
            outcomes = cases[cases.system == system].set_index("level").outcome
            if outcomes.empty:
                continue
            parts.append(f'<text x="8" y="{y + 14}">{name}</text>')
            x = LEFT
            for outcome, run in groupby(outcomes.get(level, "gap") for level in LEVELS[1:]):
                width = WIDTH * len(list(run))
                if outcome in FILLS:
                    size = f'width="{width - 2}" height="{HEIGHT - 3}"'
                    parts.append(f'<rect x="{x + 1}" y="{y}" {size} fill="{FILLS[outcome]}"/>')
                    ink = "#fff" if isinstance(outcome, bool) else INK
                    parts.append(_centred(x + width / 2, y + 14, words[outcome], ink))
                x += width
            y += HEIGHT
    return (
        f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 356 {y + 6}" width="356" role="img" '
        f'aria-label="{title} For each system and level of noise" style="max-width:100%" '
        f'font-family="Helvetica, Arial, sans-serif" font-size="12" fill="{INK}">\n'
        '<rect width="100%" height="100%" rx="6" fill="#fff"/>\n' + "\n".join(parts) + "\n</svg>\n"
    )


def both(contests: Contests, *names: str) -> str:
    """The winners by cost, and beside them those by terminal error."""
    return svg(contests, "cost", *names) + svg(contests, "error", *names)


def _centred(x: float, y: float, text: str, fill: str) -> str:
    return f'<text x="{x:g}" y="{y}" text-anchor="middle" fill="{fill}">{text}</text>'
