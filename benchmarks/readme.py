"""Rewrite the README's findings, figure and speeds from the records: python -m benchmarks.readme"""

import re
from pathlib import Path

import d2c_lib as d2c
from benchmarks.limits import LIMITS
from d2c_lib.evidence import scorecard, speed, winners
from d2c_lib.evidence.findings import span
from d2c_lib.evidence.records import NAMES, recorded
from d2c_lib.experiments.results import Result
from d2c_lib.files import atomic_write

README = Path(__file__).parent.parent / "README.md"
FIGURES = {key: README.parent / "book" / f"winners-{key}.svg" for key in ("cost", "error")}
_TABLE = re.compile(r"^\| Task \| States \|.*\n(?:\|.*\n)+", re.MULTILINE)
_FINDINGS = re.compile(r"^- \*\*Theory\.\*\* .*\n(?:- .*\n)+", re.MULTILINE)


def table(record: Result) -> str:
    head = "Task", "States", "Cost limit", "D2C", "Crocoddyl's FDDP", "The paper's algorithm"
    rows = [(*head, "D2C's whole solve, with feedback")]
    for task, name in NAMES.items():
        entries = (speed.entry(record, task, s) for s in (speed.TWO, speed.PEER, speed.PAPER))
        sizes = str(d2c.task(task).system.n_dx), f"{LIMITS[task][0]:,g}"
        whole = span([speed.medians(record, speed.TWO).whole[task]])
        rows.append((name.capitalize(), *sizes, *entries, whole))
    first, *rest = (f"| {' | '.join(row)} |\n" for row in rows)
    return "".join([first, "|---" * len(rows[0]) + "|\n", *rest])


def rewritten(text: str, record: Result) -> str:
    text, found = _TABLE.subn(lambda _: table(record), text)
    if found != 1:
        raise ValueError("the README must hold one table that begins with | Task | States |")
    return text


if __name__ == "__main__":
    content = rewritten(README.read_text("utf-8"), speed.recorded())
    content = _FINDINGS.sub(lambda _: scorecard.headlines(recorded()), content)
    with atomic_write(README) as file:
        file.write(content.encode())
    for measure, path in FIGURES.items():
        with atomic_write(path) as file:
            file.write(winners.svg(winners.main_contests(recorded()), measure).encode())
