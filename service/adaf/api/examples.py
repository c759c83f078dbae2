"""Request bodies for the OpenAPI document. They fit one small cell, so that each can be sent as it is."""

from base64 import b64decode, b64encode
from typing import Any

import numpy as np

from adaf.nr import Carrier, Grant, transmit

_CELL = {
    "num_antennas": 4,
    "num_subcarriers": 16,
    "num_taps": 2,
    "cp_length": 4,
    "modulation": "qpsk",
    "users": [{"user_id": "u0", "pilot": {"kind": "qpsk", "seed": 1}, "aoa_deg": 60}],
}

# That cell's user at 30 dB with a CFO of 0.1: its training block, and then one data block.
_SAMPLES = (
    "qvvBACkAUwTbA5cANwH0/IUBwPlm+qb9hv2KBDADpwJl/XMCUgHjAn8Cif9hAFb+ZgCl/K/8hf9D/xEDowLiAAoGlv6d/1f6BPuO"
    "/7n+1QN3/tkEUAThAf0BTPxl/dj96flZAJj/qwUGBTEB9QE4/FMDqv87AIj9P/58/4H/qADc/r3/9v8pARgBt//t/yX/KP8KBAIE"
    "fgEHAuX8w/3H/fr8Av0M/Z4CxQG7AisCzP6aAMABAwL0/1AATP7U/jP/CQCF+Af5lv6v/ZIFtQMJAy3/QQVGBEgBkwH7/GP+uf7t"
    "/x8ABgBeAJYALQB2AB7/1P89/33/NgBOAGsAgQCR/8L2f/93/mIIAAdnAq8Cw/oMA7n6m/vP/Nb8YAMLAsECbgCQAIkAdf9u/5j/"
    "j/+/AHP/+gObA3IB1AFi/UT+Pv57/kr8avzvAKMADgNSAu3/GQDCAnUClAD+ADr+pv7x/ob85vyu/BID8QFZA/EC3f5rAesA7AA5"
    "/67/Sv/V/9f//PyiAOT/EQPRAqkAAAG+/R4EmP6M/3789/zm/2X/7QE0/dkBUAH5ApwC+f6N/wf+fgKH/yYAp/0S/k//5v5NAZwB"
    "SgOpA+/+gv+a/Mv8z//6/T78rPzaALD/pAKwAdwAkf45B/gFbALVAoT7F/0z/Xb/DgMGA2kBIAKb/WD+OP0="
)
_FRAME = {"dtype": "ci16", "shape": [2, 16, 4], "data": _SAMPLES}
_BLOCK = {"dtype": "ci16", "shape": [16, 4], "data": b64encode(b64decode(_SAMPLES)[: 16 * 4 * 4]).decode()}

_SLOT: dict[str, Any] = {
    "carrier": {"subcarrier_spacing_hz": 30000, "fft_size": 128, "num_prb": 4},
    "users": [{"user_id": "u0", "rnti": 17, "num_prb": 4, "mcs_index": 5}],
}


def _slot_samples() -> dict[str, Any]:
    """One antenna's samples of that slot, whose transport block is all ones."""
    carrier, grant = Carrier(**_SLOT["carrier"]), Grant(**_SLOT["users"][0])
    sent = transmit(carrier, grant, np.ones(grant.transport_block_size)).samples
    # Coarse steps, and no value midway between two, so that every machine rounds alike.
    data = np.floor(20 * sent.view(np.float32) + 0.501).astype("<i2").tobytes()
    return {"dtype": "ci16", "shape": [*sent.shape], "data": b64encode(data).decode()}


CELLS: dict[str, Any] = {
    "One user": _CELL,
    "Guard bands, to be trained": {
        "num_antennas": 64,
        "num_subcarriers": 32,
        "num_taps": 4,
        "cp_length": 8,
        "active_subcarriers": [*range(-12, 0), *range(1, 13)],
        "users": [
            {"user_id": "u0", "pilot": {"kind": "zadoff-chu", "root": 1}},
            {"user_id": "u1", "pilot": {"kind": "zadoff-chu", "root": 5}},
        ],
    },
    "A grid: 802.11's long training, then data with pilot tones": {
        "num_antennas": 8,
        "num_subcarriers": 64,
        "cp_length": 16,
        "active_subcarriers": ["-26..-1", "1..26"],
        "prefixes": [32, 0, "16 x 10"],
        "bit_mapping": "802.11",
        "users": [
            {
                "user_id": "u0",
                "pilot_grid": [
                    {"blocks": ["0..1"], "values": {"kind": "802.11-ltf"}},
                    {"blocks": ["2..11"], "subcarriers": [-21, -7, 7, 21], "values": [1, 1, 1, -1]},
                ],
                "data_mask": [{"blocks": ["2..11"]}],
            }
        ],
    },
}
USERS = {"With angles": {"pilot": {"kind": "qpsk", "seed": 1}, "aoa_deg": 60, "angular_spread_deg": 10}}
TRAIN = {
    "Soundings": {"cell_id": "lab", "soundings": [{"user_id": "u0", "block": _BLOCK}]},
    "All users at once": {"cell_id": "lab", "training_block": _BLOCK, "forgetting": 0.9},
}
ESTIMATE = {"The paper's method": {"cell_id": "lab", "training_block": _BLOCK, "method": "adaf"}}
ESTIMATE_BATCH = {"CFOs only": {"cell_id": "lab", "training_blocks": [_BLOCK], "include_weights": False}}
DETECT = {"With soft bits": {"cell_id": "lab", "frame": _FRAME, "include_llrs": True}}
DETECT_BATCH = {"One frame": {"cell_id": "lab", "frames": [_FRAME]}}
SIMULATE = {
    "A small scenario": {"scenario": {"aoa_deg": [60, 120], "num_antennas": 16}, "snr_db": 20},
    "The paper's Fig. 4": {"preset": "fig4", "snr_db": 10, "num_blocks": 2, "seed": 1},
    "A preset with changes": {"preset": "fig3", "scenario": {"num_antennas": 64}},
    "A stored cell's users, moving": {"cell_id": "lab", "scenario": {"speed_kmh": 120, "clock_ppm": 20}},
}
PUSCH = {"One user on one antenna": _SLOT | {"samples": _slot_samples()}}
SIMULATE_PUSCH = {
    "Grants of your own": _SLOT | {"scenario": {"num_antennas": 4, "cfo": [0.3]}, "snr_db": 20},
    "Four users with large CFOs": {"preset": "nr-large-cfo", "scenario": {"num_antennas": 8}},
}
PREDICT = {
    "A stored cell": {"cell_id": "lab", "snr_db": 10},
    "A cell of your own": {"cell": _CELL, "snr_db": 10},
}
