"""Small NR recordings for the tests of `adaf pusch`, and the blocks that come of them."""

import json
from pathlib import Path

import numpy as np
from click.testing import CliRunner

from adaf.cli.main import main
from adaf_client import decode_tensor

CARRIER = {"subcarrier_spacing_hz": 30e3, "fft_size": 128, "num_prb": 6, "carrier_frequency_hz": 3.5e9}
USERS = [
    {"user_id": "a", "rnti": 0x4601, "num_prb": 6, "mcs_index": 14},
    {"user_id": "b", "rnti": 0x4602, "num_prb": 6, "mcs_index": 12, "dmrs_ports": [2]},
]
LENGTH, RATE = 1920, 3.84e6


def adaf(words, code=0, **options):
    result = CliRunner().invoke(main, words, catch_exceptions=False, **options)
    assert result.exit_code == code, result.output
    return result


def simulate(words, users=USERS, **carrier):
    """Record with `adaf simulate`, and return each transmission's block by slot and user."""
    Path("cell.json").write_text(json.dumps({"carrier": CARRIER | carrier, "users": users}))
    adaf(f"simulate {words} --slot cell.json --snr-db 22")
    with np.load(words.partition(".")[0] + ".truth.npz") as truth:
        rows = zip(*(truth[name] for name in ("slot", "user_id", "block", "num_bytes")), strict=True)
        return {(int(slot), str(user)): block[:size].tobytes() for slot, user, block, size in rows}


def lines(text):
    return [json.loads(line) for line in text.splitlines()]


def pusch(words, **options):
    return lines(adaf(f"pusch {words} --json", **options).stdout)


def blocks(replies):
    return {
        (reply["slot"], user["user_id"]): np.packbits(decode_tensor(user["transport_block"])).tobytes()
        for reply in replies
        for user in reply["users"]
        if user["crc_ok"]
    }


def warned(replies):
    return {warning["code"] for reply in replies for warning in reply["warnings"]}
