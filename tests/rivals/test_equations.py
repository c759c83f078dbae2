"""The rivals against their descriptions, written plainly."""

import numpy as np
import pytest
from scipy import optimize

from adaf import Receiver, Scenario, simulate
from adaf.phy.frame.model import CellModel
from adaf.phy.methods.rivals.least_squares import Solution, energy_curve
from tests.analysis.plain import beams, convolution, rotation

PAIRS = Scenario(aoa_deg=(60, 68, 115, 122), num_antennas=64)


def unexplained(cell, users, cfos, signals):
    pairs = zip(users, cfos, strict=True)
    columns = np.hstack([rotation(cell, cfo) @ convolution(cell, user) for user, cfo in pairs])
    return np.linalg.norm(signals - columns @ np.linalg.lstsq(columns, signals)[0]) ** 2


def best_cfo(cell, user, signals, around=None):
    def cost(cfo):
        return unexplained(cell, [user], [cfo], signals)

    start = min(np.linspace(-0.5, 0.5, 21), key=cost) if around is None else around
    return optimize.minimize_scalar(cost, bracket=(start - 0.01, start + 0.01), tol=1e-6).x


def cfos_of(simulation, method):
    return [user.cfo for user in Receiver(simulation.cell).estimate(simulation.frame[0], method=method).users]


def test_jsfa_maximises_the_energy_in_its_beams():
    simulation = simulate(PAIRS, seed=1)
    cell, block = simulation.cell, simulation.frame[0]
    expected = [best_cfo(cell, k, block @ beams(cell, [k])) for k in range(4)]
    assert cfos_of(simulation, "jsfa") == pytest.approx(expected, abs=1e-5)


def test_ug_minimises_each_groups_residual_over_its_beams():
    simulation = simulate(PAIRS, seed=2)
    found = cfos_of(simulation, "ug")
    for group in ([0, 1], [2, 3]):
        signals = simulation.frame[0] @ beams(simulation.cell, group)
        best = optimize.minimize(
            lambda cfos, users, signals: unexplained(simulation.cell, users, cfos, signals),
            simulation.truth.cfo[group],
            (group, signals),
            method="Nelder-Mead",
            options={"xatol": 1e-7},
        )
        assert [found[k] for k in group] == pytest.approx(best.x, abs=1e-5)


def test_rmce_iic_gives_the_limit_of_plain_cancellation_rounds():
    simulation = simulate(Scenario(aoa_deg=(60, 68, 115), num_antennas=8), seed=3)
    cell, residual = simulation.cell, simulation.frame[0].astype(complex)
    parts, cfos = np.zeros((3, *residual.shape), complex), [None] * 3
    for _ in range(30):
        for k in range(3):
            residual += parts[k]
            cfos[k] = best_cfo(cell, k, residual, cfos[k])
            columns = rotation(cell, cfos[k]) @ convolution(cell, k)
            parts[k] = columns @ np.linalg.lstsq(columns, residual)[0]
            residual -= parts[k]
    assert cfos_of(simulation, "rmce-iic") == pytest.approx(cfos, abs=1e-4)


def test_derivatives_match_finite_differences():
    simulation = simulate(PAIRS, snr_db=0, seed=4)
    signals, cfos = simulation.frame[0, :, :6].astype(complex), simulation.truth.cfo + 0.03
    solution = Solution(CellModel(simulation.cell), range(4), signals, cfos)
    gradient, hessian, _ = solution.derivatives
    steps = 1e-5 * np.eye(4)
    moved = [(solution.at(cfos + step), solution.at(cfos - step)) for step in steps]
    assert solution.cost == pytest.approx(unexplained(simulation.cell, range(4), cfos, signals))
    np.testing.assert_allclose([(up.cost - down.cost) / 4e-5 for up, down in moved], gradient, rtol=1e-5)
    slopes = [(up.derivatives[0] - down.derivatives[0]) / 2e-5 for up, down in moved]
    np.testing.assert_allclose(slopes, hessian, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("limit", [0.55, 20])
def test_narrow_and_wide_scans_give_the_projected_energy(limit):
    simulation = simulate(PAIRS, seed=5)
    signals = simulation.frame[0, :, :4].astype(complex)
    grid, energies = energy_curve(CellModel(simulation.cell), 1, signals, limit)
    total = np.linalg.norm(signals) ** 2
    expected = [total - unexplained(simulation.cell, [1], [cfo], signals) for cfo in grid[::5]]
    np.testing.assert_allclose(energies[::5], expected, rtol=1e-4)
