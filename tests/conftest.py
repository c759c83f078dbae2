import os
from pathlib import Path

import pytest
from hypothesis import settings

from adaf.phy.numerics.runtime import prepare_process

prepare_process()

# Property tests are seeded, and have no deadline because the first call may compile a kernel.
settings.register_profile("adaf", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("adaf")


@pytest.fixture(scope="session")
def reference_data():
    """The folder of frames, channels and files that were made outside the project."""
    folder = os.environ.get("ADAF_REFERENCE_DATA")
    if not folder:
        pytest.skip("ADAF_REFERENCE_DATA does not point at the reference data")
    return Path(folder)
