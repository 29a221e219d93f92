"""A claim of the paper, the tests that judge it, and the rule that turns them into a verdict."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from d2c_lib import TASKS
from d2c_lib.evidence.comparisons import Outcome, tally
from d2c_lib.evidence.findings import named

YES, MOSTLY, PARTLY, NO, OPEN = "reproduced", "mostly", "partly", "not reproduced", "not settled"
MARKS = {YES: "✓", MOSTLY: "(✓)", PARTLY: "◐", NO: "✗", OPEN: "?"}


class Finding(NamedTuple):
    """The tests of one claim, by system."""

    tests: Mapping[str, Sequence[Outcome]]  # a system that could not be tested has no entry
    measured: str = ""
    scope: Sequence[str] = TASKS  # the systems that the claim is about; none, for a theorem
    universal: bool = False  # it says "all", "always" or "cannot", so one counterexample refutes it
    by_error: "Finding | None" = None  # of a contest by cost: the same, by terminal error

    def on(self, system: str) -> Outcome:
        """Whether it holds there: the outcome of more than half of the tests, if there is one."""
        passed, tied, failed = tally(self.tests[system])
        if failed > (0 if self.universal else passed + tied):
            return False
        return passed > tied + failed or None

    def systems(self, outcome: Outcome) -> list[str]:
        """Where it holds (True), fails (False) or is undecided (None)."""
        return [s for s in self.scope or self.tests if s in self.tests and self.on(s) is outcome]

    @property
    def verdict(self) -> str:
        holds, undecided, fails = tally(map(self.on, self.tests))
        if fails > (0 if self.universal else holds):
            return NO
        if not holds or holds + fails < undecided or len(self.tests) == 1 < len(self.scope):
            return OPEN
        if holds == fails:
            return PARTLY
        return MOSTLY if undecided or any(False in own for own in self.tests.values()) else YES

    def __str__(self) -> str:
        """Every system of the scope, under its outcome."""
        groups = {
            "Holds": self.systems(True),
            "Has a counterexample" if self.universal else "Fails": self.systems(False),
            "Undecided": self.systems(None),
            "Not tested": [system for system in self.scope if system not in self.tests],
        }
        return " ".join(f"{word} on {named(own)}." for word, own in groups.items() if own)


class Claim(NamedTuple):
    title: str  # in our words
    quote: str  # the paper's own words; "…" marks a cut
    place: str
    rule: str  # what each test asks
    evidence: str  # a chapter, then "#" and a cell's tag
    findings: Sequence[Finding]  # one for a theorem; for an experiment, the paper's side, then ours
