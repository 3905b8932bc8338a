import pytest
import torch
from scipy import stats

from fpexplorer import Problem, solve
from fpexplorer.paths.structure import Structure
from fpexplorer.paths.wells import Wells
from tests.laws import boltzmann, ks


@pytest.mark.parametrize("seed", range(20))
def test_no_well_claims_the_paths_of_another_when_cells_straddle_them(seed):
    random = torch.Generator().manual_seed(seed)
    side = (torch.arange(1024) % 2 * 2 - 1).double()

    def cloud():
        x = torch.randn(3, 1024, dtype=torch.float64, generator=random)
        x[0] = side + 0.1 * x[0]
        return x

    domain = Problem(dimension=3, drift="-x", noise=1).equation.domain
    homes = Wells.between(cloud(), cloud(), domain, random).of(cloud())
    assert torch.equal(homes == homes[0], side == side[0])


def test_a_bead_in_metres_with_little_friction_gets_the_shares_of_its_wells():
    bead = Problem("dx = v dt; dv = (-1e4(4(1e8x)((1e8x)^2 - 1) + 0.05) - 1e4v) dt + sqrt(0.5) dW")
    x, v = solve(bead).even_sample(2**14).T
    assert ks(1e8 * x, boltzmann(lambda x: -4 * ((x * x - 1) ** 2 + 0.05 * x), -3, 3)) < 0.012
    assert ks(v, stats.norm(0, 5e-3)) < 0.012


@pytest.mark.parametrize(
    ("force", "is_thermal"), [("-x^3 - 0.3v", True), ("-x^3 - (x^2 - 1)v", False), ("-x^3 - v^3", False)]
)
def test_only_a_heat_bath_gets_boltzmanns_slope(force, is_thermal):
    equation = Problem(f"dx = 2v dt; dv = ({force}) dt + 0.5 dW").equation
    points = torch.randn(2, 50, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    slope = Structure(equation).log_slope(points)
    assert (slope is not None) == is_thermal
    if is_thermal:
        assert torch.allclose(slope(points), -2.4 * torch.stack([points[0] ** 3 / 2, points[1]]))


@pytest.mark.parametrize("seed", range(5))
def test_a_few_paths_on_their_way_out_give_a_well_no_landmark(seed):
    random = torch.Generator().manual_seed(seed)
    side = (torch.arange(4096) % 2 * 2 - 1).double()
    clouds = 0.1 * torch.randn(2, 2, 4096, dtype=torch.float64, generator=random)
    clouds[:, 0] += side
    clouds[1, 0, 1:128:2] = 0.35
    wells = Wells.between(*clouds, Problem(dimension=2, drift="-x", noise=1).equation.domain, random)
    assert (wells.landmarks / wells.whitening.T)[..., 0].abs().min() > 0.7
