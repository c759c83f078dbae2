"""The codewords of MATLAB's 5G Toolbox, and the slots that the reference data makes of them."""

import runpy

import numpy as np
import pytest
from scipy.io import loadmat

from adaf.nr import Carrier, Grant, decode_pusch
from tests.nr.codewords import modulated, wrong_fields


@pytest.fixture(scope="module")
def vectors(reference_data):
    """Return the reference data's functions, and its files."""
    files = sorted((reference_data / "nr" / "vectors").glob("*.mat"))
    assert files
    return runpy.run_path(str(reference_data / "nr" / "vectors.py")), files


def test_every_codeword_matches_in_every_redundancy_version(vectors):
    functions, files = vectors
    for path in files:
        stored = loadmat(path, variable_names=["rv_out", "BetaOffsetACK"])
        for transmission in range(stored["rv_out"].size):
            fields, layers, bits, _ = functions["read"](path, transmission)
            if "uci" in fields:  # It sizes the reserved elements, even with no HARQ-ACK.
                fields["uci"]["beta_harq_ack"] = stored["BetaOffsetACK"].item()
            real, imaginary = modulated(Grant(**fields), bits)
            assert np.allclose(real + 1j * imaginary, layers.T.ravel(), atol=1e-6), (path.name, transmission)


def test_every_slot_decodes_with_a_cfo_and_with_hopping_where_it_can(vectors):
    functions, files = vectors
    for seed, path in enumerate(files):
        fields = functions["read"](path)[0]
        if fields["transform_precoding"] and fields["num_prb"] < 6:
            continue  # The reference data has no short low-PAPR sequences.
        hops = "uci" not in fields and fields["num_symbols"] == 14 and fields["dmrs_additional_position"] % 2
        for hop in (0, 3) if hops else (0,):
            body, samples, bits = functions["slot"](path, np.random.default_rng(seed), hop=hop)
            (user,) = decode_pusch(samples, Carrier(**body["carrier"]), [Grant(**body["users"][0])]).users
            assert not wrong_fields(user, bits), (path.name, hop)
            assert user.cfo == pytest.approx(0.2, abs=0.002), (path.name, hop)
