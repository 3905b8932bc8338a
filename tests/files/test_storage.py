"""Solution files and links, today's and those of earlier releases."""

import json
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fpexplorer as fp
from fpexplorer.files import link, storage
from fpexplorer.training import solving

RELEASED = Path(__file__).parents[1] / "released"


@settings(max_examples=10)
@given(
    st.sampled_from([{}, {"sampler": "invertible"}, {"method": "paper"}]),
    st.integers(1, 5),
    st.booleans(),
    st.integers(0, 99),
)
def test_a_saved_solution_gives_the_same_samples(options, dimension, evolving, seed):
    start = {"t_end": 1, "initial": np.eye(dimension)} if evolving else {}
    solution = fp.solve(fp.Problem(dimension=dimension, drift="-x", noise=1, **start), steps=0, seed=seed, **options)
    again = solving.from_bytes(storage.to_bytes(solution.trained, family=False))
    assert np.allclose(again.sample(200, seed=seed), solution.sample(200, seed=seed), rtol=0, atol=1e-14)
    assert (again.problem.to_toml(), again.settings) == (solution.problem.to_toml(), solution.settings)


@given(st.data())
def test_a_damaged_file_is_refused(data):
    content = (RELEASED / "v1-solution.fpx").read_bytes()
    place = data.draw(st.integers(0, len(content) - 1))
    flipped = content[:place] + bytes([content[place] ^ 0x55]) + content[place + 1 :]
    with pytest.raises(fp.ProblemError, match="solution file"):
        solving.from_bytes(data.draw(st.sampled_from([content[:place], flipped])))


def test_a_newer_file_is_refused(solved, tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(storage, "VERSION", storage.VERSION + 1)
        solved("ou-1d").save(tmp_path / "new.fpx")
    with pytest.raises(fp.ProblemError, match="Upgrade"):
        fp.load(tmp_path / "new.fpx")


def test_a_failed_save_leaves_the_old_file(solved, tmp_path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    (tmp_path / "kept.fpx").write_text("old")
    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(fp.ProblemError, match="No space"):
        solved("ou-1d").save(tmp_path / "kept.fpx")
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("kept.fpx", "old")]


MEANS = [item for file in sorted(RELEASED.glob("v*-means.json")) for item in json.loads(file.read_text()).items()]


@pytest.mark.parametrize(("name", "expected"), MEANS)
def test_released_solutions_still_open(name, expected, tmp_path):
    """Never regenerate these files. The means were taken when they were written. Saving one again loses nothing."""
    fp.load(RELEASED / name).save(tmp_path / name)
    result = fp.load(tmp_path / name)
    samples = (result.at(k=1.7) if isinstance(result, fp.Family) else result).sample(1000, seed=1)
    assert [*samples.mean(0), *np.square(samples).mean(0)] == pytest.approx(expected, abs=1e-4)


def test_the_released_problem_and_link_still_open():
    problem = fp.Problem.from_file(RELEASED / "v1-problem.toml")
    linked, chosen = link.decode((RELEASED / "v1-link.txt").read_text().strip().partition("?s=")[2])
    assert (problem.values, problem.equation.t_end, problem.equation.variables) == (
        {"k": 1.5, "s": 0.4},
        0.5,
        ["θ", "r"],
    )
    assert (linked.to_toml(), chosen.seed, chosen.budget) == (problem.to_toml(), 7, 2)
