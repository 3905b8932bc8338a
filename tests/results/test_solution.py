import holoviews as hv
import numpy as np
import pytest
from scipy import stats

import fpexplorer as fp
from tests.laws import TURN, line


def test_samples_are_fresh_unless_seeded(solved):
    solution = solved("ring")
    assert solution.sample(0).shape == (0, 2)
    assert np.array_equal(solution.sample(50, seed=3), solution.sample(50, seed=3))
    assert not np.array_equal(solution.sample(50), solution.sample(50))


@pytest.mark.parametrize(
    ("problem", "law", "points"),
    [
        (line("-x", "sqrt(2)"), stats.norm(), [-1, 0, 0.5]),
        (line(-0.5, domain={"x": {"low": 0}}), stats.expon(), [-0.01, 0, 1]),
        (line("-sin(x)", domain={"x": TURN}), stats.vonmises(2), [0.05, 6.2, 1, 7]),
    ],
)
def test_the_density_respects_walls_and_periods(problem, law, points):
    assert fp.solve(problem).density(points) == pytest.approx(law.pdf(points), rel=0.12)


@pytest.mark.parametrize(
    ("use", "field"),
    [
        (lambda s: s.sample(10, t=1), "t"), (lambda s: s.sample(-1), "n"), (lambda s: s.sample(10**12), "n"),
        (lambda s: s.expect("z"), "formula"), (lambda s: s.expect("log(x)"), "formula"),
        (lambda s: s.density([1, 2, 3]), "points"), (lambda s: s.plot(variables=["z"]), "variables"),
        (lambda s: fp.solve(s.problem, method="fast"), "method"), (lambda s: fp.solve(s.problem, sead=1), "sead"),
        (lambda s: fp.solve(s.problem, device="abacus"), "device"), (lambda s: fp.solve("ring"), "problem"),
    ],
)  # fmt: skip
def test_misuse_is_explained(solved, use, field):
    with pytest.raises(fp.ProblemError) as caught:
        use(solved("ring"))
    assert caught.value.field == field


def test_plots_compose_and_the_display_has_everything(solved):
    layout = solved("ring").plot() + solved("ou-1d").plot() * hv.VLine(2)
    assert [len(overlay) for overlay in layout] == [2, 3]
    assert hv.render(layout).children
    assert all(part in solved("ring")._repr_html_() for part in ("aligned", "<img", "Accurate"))


def test_a_progress_bar_shows_on_request(capsys):
    fp.solve(line("-x"), steps=5, progress=True)
    assert "preparing" in capsys.readouterr().err
