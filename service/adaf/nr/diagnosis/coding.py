"""Causes that leave the constellation clean: fields that only the decoder uses."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from adaf.nr import codeword, mcs
from adaf.nr.coding.modulation import symbols_of
from adaf.nr.diagnosis.dmrs import cures
from adaf.nr.diagnosis.records import Cure
from adaf.nr.diagnosis.scene import Scene
from adaf.nr.diagnosis.scrambling import scramblings
from adaf.nr.grant import Grant
from adaf.phy.errors import Notice
from adaf.phy.numerics.arrays import Real

# A block that fails this far above the SINR that its MCS needs has not failed by chance.
MARGIN_DB = 2.0
_CALL = 1 << 16  # The work that a quick decoding is counted as, beside its symbols.


def codes(scene: Scene, grant: Grant) -> Iterator[Cure]:
    """Decode the equalised symbols under other fields, and have the receiver confirm one that passes."""
    heard, alone = scene.outcome[grant.user_id], replace(scene.reading, grants=(grant,))
    if not heard.found or heard.symbols is None or not grant.ul_sch:
        return
    symbols, precision = heard.symbols
    for changes in _variants(scene, grant, symbols, precision):
        if reading := alone.amended(changes, [grant.user_id]):
            scene.budget.spend(_CALL + 4 * len(precision))
            if codeword.decode(reading.grants[0], symbols, precision).crc_ok:
                yield from cures(scene, grant, changes, None)
                return


def _variants(scene: Scene, grant: Grant, symbols: Real, precision: Real) -> Iterator[dict[str, Any]]:
    yield from ({"redundancy_version": n} for n in range(4) if n != grant.redundancy_version)
    scene.budget.spend(1 << 21)
    yield from scramblings(grant, codeword.llrs(grant, symbols, precision) < 0)
    if grant.uci is not None:
        yield {"uci": None}
    if grant.transform_precoding:
        yield {"pi2_bpsk": not grant.pi2_bpsk}
    tables = [table for table in mcs.MCS_TABLES if table != grant.mcs_table]
    yield from ({"mcs_table": table} for table in tables)
    indices = sorted(range(32), key=lambda index: abs(index - grant.mcs_index))[1:]
    yield from ({"mcs_index": index} for index in indices)
    yield from ({"x_overhead": overhead} for overhead in (0, 6, 12, 18) if overhead != grant.x_overhead)
    yield from ({"mcs_table": table, "mcs_index": index} for table in tables for index in indices)


def verdict(grant: Grant, sinr_db: float) -> Notice:
    """Say why the CRC of a user who was received has failed, where no field has cured it."""
    needed = codeword.required_sinr_db(grant)
    if grant.ul_sch and grant.redundancy_version and grant.soft_buffer is None:
        # Never so little that version 0 would fail as well.
        level = max(sinr_db, needed + MARGIN_DB) - 1
        if not _decodes(grant, 40.0 if sinr_db < needed else level) and _decodes(
            replace(grant, redundancy_version=0), level
        ):
            detail = (
                f"redundancy_version {grant.redundancy_version} cannot be decoded alone at this code rate "
                "and SINR; combine it with the block's earlier transmissions"
            )
            return Notice("needs_combining", detail, ("redundancy_version", "soft_buffer", "new_data"))
    if sinr_db < needed + MARGIN_DB:
        what = f"mcs_index {grant.mcs_index}" if grant.ul_sch else "its UCI"
        return Notice(
            "low_sinr",
            f"the SINR is {sinr_db:.1f} dB, and {what} needs about {needed:.1f} dB to pass 9 times in 10",
        )
    detail = (
        f"the constellation is clean, at {sinr_db:.1f} dB where {needed:.1f} dB would do, but the CRC "
        "failed; check rnti, data_scrambling_id, mcs_index and uci"
    )
    return Notice("crc_failed", detail, ("rnti", "data_scrambling_id", "mcs_index", "uci"))


def _decodes(grant: Grant, sinr_db: float) -> bool:
    """Send a random block with this grant over a Gaussian channel."""
    rng, count = np.random.default_rng(0), grant.num_data_symbols
    block, uci = (
        rng.integers(0, 2, grant.transport_block_size, np.uint8),
        [rng.integers(0, 2, n, np.uint8) for n in grant.uci_bits],
    )
    sent = symbols_of(codeword.encode(grant, block, uci), grant.bits_per_symbol)
    variance = 10 ** (-sinr_db / 10)
    received = (sent + np.sqrt(variance / 2) * rng.standard_normal((2, count))).astype(np.float32)
    return bool(
        codeword.decode(grant, received, np.full(count, 1 / variance, np.float32), thorough=True).crc_ok
    )
