"""Every chapter keeps to the form that a student is promised. nbval and the build run the code."""

import re
from itertools import pairwise

import nbformat
import pytest

from book.site import ROOT

CHAPTERS = sorted((ROOT / "notebooks").glob("[0-9]*.ipynb"))
LONGEST_HIDDEN = 25  # lines; what is longer belongs in the library, with a name and a test
SKIPPED = {"skip-execution", "nbval-skip", "raises-exception", "remove-cell", "remove-output"}


def tags(cell):
    return set(cell.metadata.get("tags", ()))


@pytest.fixture(params=CHAPTERS, ids=lambda path: path.stem)
def cells(request):
    return nbformat.read(request.param, as_version=4).cells


def test_a_hidden_cell_is_short(cells):
    hidden = (cell for cell in cells if tags(cell) & {"hide-input", "hide-cell", "remove-input"})
    lengths = {cell.id: len(cell.source.splitlines()) for cell in hidden}
    assert {name: lines for name, lines in lengths.items() if lines > LONGEST_HIDDEN} == {}


def test_an_exercise_asks_for_code_and_its_folded_solution_is_run(cells):
    solutions = [
        following
        for cell, following in pairwise(cells)
        if cell.cell_type == "markdown" and re.search(r"\*\*\d+\. Code\.\*\*", cell.source)
    ]
    assert solutions
    for cell in solutions:
        assert cell.cell_type == "code" and "hide-input" in tags(cell)
        assert not tags(cell) & SKIPPED and "NBVAL_SKIP" not in cell.source
