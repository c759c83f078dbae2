"""Whatever the cell, the samples and the layout, the receiver answers or refuses, and never breaks."""

from contextlib import suppress

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

from adaf import InputError, Receiver, Scenario, simulate
from adaf.phy.intake.framing import Layout
from tests.slips.helpers import noise

SPOILS = [
    lambda y: y,
    np.conj,
    lambda y: y + 9,
    lambda y: y.real + 0j,
    lambda y: np.sign(y.real) + 1j * np.sign(y.imag),
    lambda y: y * (np.arange(y.shape[1]) == 0),
    lambda y: y * (np.arange(len(y)) == len(y) // 3)[:, None],
    lambda y: y * 1e4 ** -(np.arange(y.shape[1]) % 3.0),
    lambda y: np.exp(0.3j * np.arange(len(y)))[:, None] + 0 * y,
    lambda y: noise(*y.shape),
    lambda y: y[::-1, ::-1],
    lambda y: y[3:],
]


@st.composite
def simulations(draw):
    size = draw(st.sampled_from([4, 5, 16, 33]))
    active = draw(st.none() | st.sets(st.integers(0, size - 1), min_size=4).map(sorted))
    scenario = Scenario(
        aoa_deg=draw(st.lists(st.sampled_from([0, 1, 45, 90, 180]), min_size=1, max_size=3)),
        num_antennas=draw(st.sampled_from([1, 2, 5, 16])),
        num_subcarriers=size,
        num_taps=draw(st.integers(1, max(len(active or range(size)) // 2 - 1, 1))),
        cp_length=draw(st.sampled_from([0, 1, size // 4, size])),
        first_tap=draw(st.sampled_from([0, 0, -2, size, -size])),
        active_subcarriers=active,
    )
    with suppress(InputError):
        return simulate(scenario, snr_db=draw(st.sampled_from([None, 0, 30])), num_blocks=3)
    return assume(False)


@pytest.mark.filterwarnings("error")
@given(
    simulations(),
    st.sampled_from(SPOILS),
    st.builds(Layout, start=st.sampled_from([None, 0, 2, "auto"]), prefix=st.none() | st.booleans()),
    st.sampled_from([1e-3, 0.5, 2]),
)
def test_odd_input_gives_finite_results_or_a_refusal(made, spoil, layout, max_cfo):
    with suppress(InputError):
        samples = spoil(made.stream)
        for user in (
            Receiver(made.cell).estimate(samples, method="adaf", layout=layout, max_cfo=max_cfo).users
        ):
            assert (user.cfo is None) == (user.status != "ok")
            assert user.cfo is None or abs(user.cfo) <= max_cfo + 0.1
