"""The scorecard as HTML, and the book's findings in five sentences."""

from collections.abc import Iterator, Sequence
from html import escape
from pathlib import Path

from d2c_lib.display import Link
from d2c_lib.evidence import claims, theorems
from d2c_lib.evidence.findings import leads, named, overtaken, span
from d2c_lib.evidence.records import AWARE, AWARE_HELD, HELD, LEARNERS, OURS, Records
from d2c_lib.evidence.verdicts import MARKS, Claim, Finding

SIDES = "The paper's algorithm", "Our solver"
# Each group of experiments starts at the claim with this title.
GROUPS = {
    "D2C is orders of magnitude faster than RL": "Training",
    "Training is stable": "Reliability",
    "D2C beats RL at every level of noise": "Noise",
    "Replanning is far better than feedback or RL": "Replanning",
}


def groups(records: Records) -> dict[str, list[Claim]]:
    """Every claim with its findings, under its heading."""
    *mathematics, replanning = theorems.claims()
    found = {"Mathematics": mathematics}
    for claim in *claims.claims(records), replanning:
        if claim.title in GROUPS:
            group = found[GROUPS[claim.title]] = []
        group.append(claim)
    return found


def _badge(finding: Finding, side: str) -> str:
    systems = len(finding.scope)
    coverage = f"{len(finding.tests)} of {systems} systems tested" if systems > 1 else ""
    return (
        f'<span class="d2c-side" data-side="{escape(side)}">'
        f'<b data-verdict="{finding.verdict}">{MARKS[finding.verdict]} {finding.verdict}</b>'
        f"<small>{coverage}</small></span>"
    )


def _row(claim: Claim) -> Iterator[str]:
    sides = [*zip(claim.findings, SIDES if claim.findings[1:] else [""], strict=True)]
    yield f"<details><summary><span>{escape(claim.title)}</span>"
    yield from (_badge(*side) for side in sides)
    yield f"</summary><p>“{escape(claim.quote)}” ({claim.place})</p>"
    yield f"<p><b>The test.</b> {escape(claim.rule)}</p>"
    for finding, side in sides:
        told = f"{finding if finding.scope else ''} {finding.measured if finding.tests else ''}"
        yield f"<p><b>{side or 'The result'}.</b> {escape(told)}</p>"
        if finding.tests and (other := finding.by_error):
            yield f"<p><i>By terminal error, not cost: {other.verdict}.</i> {other}</p>"
    yield f"<p>{Link('See the evidence', *claim.evidence.split('#')).markup()}</p></details>"


def html(grouped: dict[str, Sequence[Claim]], only: str = "") -> str:
    """A row for each claim, or for those that get the verdict `only`. A row opens to its tests."""
    if only not in ("", *MARKS):
        raise ValueError(f"only must be one of {', '.join(MARKS)}, not {only!r}")
    parts = [f"<style>{Path(__file__).with_suffix('.css').read_text('utf-8')}</style>"]
    for name, group in grouped.items():
        heads = "".join(f"<span>{side}</span>" for side in SIDES if group[0].findings[1:])
        shown = [c for c in group if only in ("", *(finding.verdict for finding in c.findings))]
        if shown:
            parts.append(f"<header><b>{name}</b>{heads}</header>")
            parts += [part for claim in shown for part in _row(claim)]
    return f'<div class="d2c-scorecard">{"".join(parts)}</div>'


def headlines(records: Records) -> str:
    """The findings, as a Markdown list for the README and the first page."""
    exact = records.entrants("exact gain").system.nunique()
    sooner = leads(records, OURS, ["PPO"]).seconds
    rivals = records.entrants(*LEARNERS)
    plain = claims.paired(records.entrants(OURS), rivals)
    aware = claims.paired(records.entrants(AWARE), rivals)
    held = claims.paired(records.entrants(HELD, AWARE_HELD), records.entrants("PPO"))
    return (
        "- **Theory.** Ignoring weak noise costs almost nothing with the exact feedback gain, but "
        f"we could compute that gain on only {exact} of the six systems, where it saved little.\n"
        "- **Optimality.** D2C finds a local minimum, not the global one that the paper promises, "
        "and replanning does not change that.\n"
        f"- **Training.** Our solver's plan reaches PPO's final cost {span(sooner)} times sooner, "
        "but the paper's own algorithm ends above that cost on "
        f"{named(overtaken(records))}.\n"
        "- **Noise.** By cost, at a majority of the levels, our solver beats the best RL on "
        f"{named(plain.systems(True))} and loses on {named(plain.systems(False))}; designed for "
        f"the noise, it wins on {named(aware.systems(True))}.\n"
        "- **The price.** D2C must be able to set the simulator's state, and its lead in noise "
        "needs quick reactions: acting as seldom as PPO, it keeps a majority on "
        f"{named(held.systems(True))}.\n"
    )
