"""A grid's frames through the routes, against what the simulator sent."""

import base64

import numpy as np
import pytest

from tests.api.helpers import cfos, ok, refused, tensor
from tests.api.test_grids import GRID


@pytest.fixture
def sent(sdk):
    sdk.put_cell("frames", GRID)
    scenario = {"aoa_deg": [60, 110], "arrival": [1, 3.5]}
    return sdk.simulate(cell_id="frames", scenario=scenario, snr_db=25, include_stream=True)


def test_a_stream_is_detected_with_its_delays_and_block_sinrs(sdk, sent):
    stream = np.pad(sent.stream, [(37, 0), (0, 0)])
    users = sdk.detect("frames", stream, start=37, include_block_sinr=True).users
    assert [user.bits.tolist() for user in users] == [bits.tolist() for bits in sent.truth.bits]
    assert [user.delay for user in users] == pytest.approx(sent.truth.delay, abs=0.5)
    assert [block for block, sinr in enumerate(users[1].block_sinr_db) if sinr is not None] == [3, 5]
    assert sdk.detect("frames", sent.frame).users[1].block_sinr_db is None


def test_every_form_of_frame_is_estimated(http, sdk, sent):
    for found in [
        sdk.estimate("frames", frame=sent.frame),
        *sdk.estimate_batch("frames", frames=[sent.stream], start=0),
    ]:
        assert [user.cfo for user in found.users] == pytest.approx(sent.truth.cfo, abs=0.01)
    for samples, options in ((sent.frame, {}), (sent.stream, {"prefix": True})):
        body = {"cell_id": "frames", "frame": base64.b64encode(samples.tobytes()).decode(), **options}
        assert cfos(ok(http.post("/estimate", json=body))) == pytest.approx(sent.truth.cfo, abs=0.01)
    both = body | {"training_block": tensor(sent.frame[0])}
    refused(http.post("/estimate", json=both), 422, "conflicting_fields", "training_block and frame")


def test_an_ordinary_frame_trains(sdk, sent):
    assert [user.aoa_deg for user in sdk.train("frames", frame=sent.frame).users] == pytest.approx(
        [60, 110], abs=5
    )
