import subprocess
import sys

import nbformat
import pytest

from d2c_lib.experiments.parameters import coerce_parameters

DEFAULTS = {"noise": 0.1, "seed": 0, "replan": False, "task": "fish", "levels": [0, 0.5]}
DEFAULTS |= {"names": ("a",), "sigma": None}


@pytest.mark.parametrize(
    ("name", "given", "expected"),
    [
        ("noise", "1e-3", 0.001),
        ("noise", 1, 1.0),
        ("seed", "1e3", 1000),
        ("replan", "true", True),
        ("task", 6, "6"),
        ("levels", "[0.1, 1]", [0.1, 1.0]),
        ("levels", "0.1,0.2", [0.1, 0.2]),
        ("levels", ["1e-3"], [0.001]),
        ("levels", 0.3, [0.3]),
        ("names", "[pendulum, fish]", ("pendulum", "fish")),
        ("sigma", "1e-2", 0.01),
    ],
)
def test_a_value_takes_the_type_of_its_default(name, given, expected):
    assert repr(coerce_parameters(DEFAULTS, {name: given})) == repr(DEFAULTS | {name: expected})


@pytest.mark.parametrize(
    ("name", "given"),
    [
        ("noise", "loud"),
        ("noise", float("nan")),
        ("noise", True),
        ("seed", 0.5),
        ("replan", "perhaps"),
        ("levels", "0.1, x"),
        ("task", ["fish"]),
    ],
)
def test_a_wrong_value_is_refused_by_name(name, given):
    with pytest.raises(ValueError, match=f"parameter {name}.* must be"):
        coerce_parameters(DEFAULTS, {name: given})


@pytest.mark.slow
def test_papermill_coerces_values_and_refuses_a_misspelt_name(tmp_path):
    code = nbformat.v4.new_code_cell
    cells = [
        code("noise = 0.1  # a comment\nseeds = [0]", metadata={"tags": ["parameters"]}),
        code(
            "from d2c_lib.experiments.parameters import check_parameters\n"
            "check_parameters(globals())\nprint([noise, seeds])"
        ),
    ]
    kernel = {"name": "python3", "display_name": "Python 3", "language": "python"}
    source, out = tmp_path / "in.ipynb", tmp_path / "out.ipynb"
    nbformat.write(nbformat.v4.new_notebook(cells=cells, metadata={"kernelspec": kernel}), source)
    command = [sys.executable, "-m", "papermill", source, out]

    subprocess.run([*command, "-y", "noise: 1e-3", "-p", "seeds", "1,2"], check=True)
    assert nbformat.read(out, 4).cells[-1].outputs[0].text == "[0.001, [1, 2]]\n"

    failed = subprocess.run([*command, "-p", "nosie", "0.3"], capture_output=True, text=True)
    assert failed.returncode != 0
    assert "unknown parameter 'nosie'. Did you mean 'noise'?" in failed.stderr
