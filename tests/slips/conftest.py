import pytest

from adaf import Scenario, simulate


@pytest.fixture(scope="session")
def made():
    """Three users whose angles all change when they are misread."""
    return simulate(Scenario(aoa_deg=(25, 55, 80), num_antennas=32), snr_db=15, num_blocks=4, seed=1)
