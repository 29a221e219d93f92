"""Policy files, problem files and the command."""

import io
import json
import shutil
import subprocess
import sys
import zipfile

import numpy as np
import pytest

import d2c_lib as d2c
from d2c_lib.cli import main
from d2c_lib.files import atomic_write


def test_a_format_1_policy_opens(data):
    policy = d2c.Policy.load(data / "policy-1.npz")
    turned = [np.cos(0.1), np.sin(0.1), 0, 0, 0.5]  # by 0.2 rad about x
    np.testing.assert_allclose(policy(0, turned), [0.5 + 1 * 0.2 + 4 * 0.5])
    assert policy(1, turned) == 3 and (policy.feedback, policy.damping) == ("robust", 2)
    assert (policy.doubt, policy.peak) == ([0.25], 2.5)


def test_a_policy_survives_saving(solved, tmp_path):
    policy = solved("cartpole")[1].policy
    policy.save(tmp_path / "no suffix")
    np.testing.assert_equal(vars(d2c.Policy.load(tmp_path / "no suffix")), vars(policy))


def test_every_truncation_is_refused(data, tmp_path):
    whole = (data / "policy-1.npz").read_bytes()
    for length in range(0, len(whole), 17):
        (tmp_path / "cut").write_bytes(whole[:length])
        with pytest.raises(ValueError, match="damaged"):
            d2c.Policy.load(tmp_path / "cut")


def npy(array):
    np.save(buffer := io.BytesIO(), array)
    return buffer.getvalue()


@pytest.mark.parametrize(
    ("entry", "content", "message"),
    [
        ("states", npy(np.array([print], dtype=object)), "wrong type"),
        (
            "gains",
            npy(np.zeros(1)).replace(b"(1,), }" + b" " * 12, b"(9999999999999,), }"),
            "larger",
        ),
        ("gains", npy(np.zeros(10**6)), "larger than the file"),
        ("controls", npy(np.full((2, 1), np.nan)), "finite"),
        ("quaternions", npy(np.array([40])), "do not fit"),
        ("format", npy(2), "policy format 2"),
    ],
    ids=["pickle", "huge header", "compression bomb", "NaN", "bad index", "future"],
)
def test_crafted_policies_are_refused(data, tmp_path, entry, content, message):
    with (
        zipfile.ZipFile(data / "policy-1.npz") as old,
        zipfile.ZipFile(tmp_path / "new", "w", zipfile.ZIP_DEFLATED) as new,
    ):
        for name in old.namelist():
            new.writestr(name, content if name == f"{entry}.npy" else old.read(name))
    with pytest.raises(ValueError, match=message):
        d2c.Policy.load(tmp_path / "new")


def test_a_failed_write_leaves_the_old_file(tmp_path):
    (tmp_path / "file").write_text("old")
    with pytest.raises(KeyboardInterrupt), atomic_write(tmp_path / "file") as file:
        file.write(b"new")
        raise KeyboardInterrupt
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


@pytest.fixture
def saved(data, examples, tmp_path):
    """Save the format 1 problem file, with edits, in an awkward folder."""
    folder = tmp_path / "modèles à moi"
    folder.mkdir()
    shutil.copy(examples / "arm.xml", folder / "bras é.xml")

    def save(old="", new="", encoding="utf-8", newline="\n"):
        text = (data / "problem-1.toml").read_text("utf-8").replace(old, new)
        (folder / "arm.toml").write_text(text, encoding, newline=newline)
        return folder / "arm.toml"

    return save


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_a_format_1_problem_opens_however_it_was_saved(saved, encoding, newline):
    problem = d2c.load_problem(saved(encoding=encoding, newline=newline))
    np.testing.assert_array_equal(problem.x0, [0, 0.5, 1, 0])
    np.testing.assert_array_equal(problem.cost.goal, [np.pi, 0, 0, 0])
    np.testing.assert_array_equal(problem.cost.Q.diagonal(), [1, 1, 0.1, 0.1])
    np.testing.assert_array_equal(problem.system.limits, [[-4, -4], [4, np.inf]])
    assert (problem.horizon, problem.system.dt) == (40, 0.02)


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (("horizon", "horizn"), "Did you mean 'horizon'"),
        (("Q_final", "Qfinal"), "Did you mean 'Q_final'"),
        (("elbow", "elbo"), "Did you mean 'elbow'"),
        (("upright", "uprite"), "Did you mean 'upright'"),
        (("horizon = 40", ""), "'horizon' is missing"),
        (("= 40", "= 40.5"), "horizon must be an integer"),
        (("R = 0.01", "R = 0,01"), "line 13"),
        (("R = 0.01", "R = true"), "R must hold numbers"),
        (('"upright"', "[1, 2, 3]"), r"goal.*shape \(4,\)"),
        (("format = 1", "format = 2"), "problem format 2"),
        (("", "", "cp1252"), "line 2 is not UTF-8"),
    ],
)
def test_mistakes_in_a_problem_file_are_named(saved, edit, message):
    with pytest.raises(ValueError, match=message):
        d2c.load_problem(saved(*edit))


def test_solve_then_evaluate(solved, tmp_path, capsys):
    problem, solution = solved("pendulum", 3)
    out = str(tmp_path / "policy.npz")
    assert main(["solve", "pendulum", "--seed", "3", "--out", out, "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["cost"] == solution.cost
    assert main(["evaluate", "pendulum", "--policy", out, "--noise", "0.2", "--json"]) == 0
    expected = d2c.evaluate(problem, solution.policy, 0.2).terminal_error.mean()
    assert json.loads(capsys.readouterr().out)["terminal_error"]["mean"] == pytest.approx(expected)
    assert main(["evaluate", "pendulum", "--replan-every", "10", "--episodes", "2"]) == 0
    assert "2.0 an episode" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["solve", "pendulm"], "Did you mean 'pendulum'"),
        (["solve", "absent.toml"], "problem file not found"),
        (["solve", "pendulum", "--out", "absent/policy"], "does not exist"),
        (["evaluate", "fish", "--episodes", "0"], "--episodes"),
        (["evaluate", "pendulum", "--policy", __file__], "not a policy file"),
    ],
)
def test_the_command_explains_bad_input(arguments, message, capsys):
    assert main(arguments) == 2
    assert message in capsys.readouterr().err


def test_the_solver_is_quiet_and_imports_no_extras(tmp_path):
    script = (
        "import sys; from d2c_lib.cli import main; main(['solve', 'pendulum']); "
        "assert not {'plotly', 'IPython', 'torch', 'dask', 'gymnasium'} & set(sys.modules)"
    )
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True)
    assert (done.returncode, done.stderr) == (0, b"") and not list(tmp_path.iterdir())
