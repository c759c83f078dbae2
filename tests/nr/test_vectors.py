"""The codewords of MATLAB's 5G Toolbox, and the slots that the reference data makes of them."""

import runpy

import numpy as np
import pytest
from scipy.io import loadmat

from adaf.nr import Grant
from tests.nr.codewords import modulated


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
