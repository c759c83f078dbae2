"""Pilots whose squares do not fit single precision, as when other bytes are read as complex64."""

from benchmarks.drills.common import connect
from tests.api.helpers import array, tensor
from tests.live import live_server


def test_a_pilot_of_any_scale_is_served_or_refused(made):
    first, *others = made["cell"]["users"]
    # Its own server, because NaN in a kernel can end the process.
    with live_server() as server, connect(server.url) as http:
        for gain in (1e-30, 1e-20, 1e20, 1e30):
            cell = made["cell"] | {
                "users": [first | {"pilot": tensor(gain * array(first["pilot"]))}, *others]
            }
            for method in ("adaf", "joint"):
                reply = http.post("/inspect", json={"cell": cell, "frame": made["frame"], "method": method})
                assert reply.status_code in (200, 422), (gain, method, reply.text)
