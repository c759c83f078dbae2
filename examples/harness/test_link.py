"""A regression harness for a radio link, against a running service.

    adaf serve &
    pytest test_link.py

The SDK reads ADAF_URL and ADAF_API_KEY. To test your own radio, replace the `capture` fixture.
"""

import uuid

import numpy as np
import pytest

from adaf_client import Client


@pytest.fixture(scope="module")
def client():
    with Client() as connected:
        yield connected


@pytest.fixture(scope="module", params=[10, 20], ids="{} dB".format)
def capture(client, request):
    """A cell, one sounding per user, a frame [B, N, M], and what was sent."""
    return client.simulate("fig4", snr_db=request.param, num_blocks=4, seed=1)


@pytest.fixture(scope="module")
def cell_id(client, capture):
    """A trained cell of this run's own, so that runs can share a service."""
    name = f"harness-{uuid.uuid4().hex}"
    client.put_cell(name, capture.cell)
    try:
        client.train(name, soundings=capture.soundings)
        yield name
    finally:
        client.delete_cell(name)


def test_cfos_are_within_their_error_bars(client, cell_id, capture):
    estimate = client.estimate(cell_id, capture.frame[0], include_weights=False)
    assert estimate.warnings == []
    for user, cfo in zip(estimate.users, capture.truth.cfo, strict=True):
        assert user.status == "ok"
        assert user.cfo == pytest.approx(cfo, abs=5 * user.cfo_std)


def test_bit_error_rate(client, cell_id, capture):
    detection = client.detect(cell_id, capture.frame)
    bits = np.stack([user.bits for user in detection.users])
    assert np.mean(bits != capture.truth.bits) < 1e-3
