"""Codewords through a Gaussian channel, and random grants with all that a scheduler may ask for."""

from dataclasses import replace

import numpy as np

from adaf import InputError
from adaf.nr import codeword
from adaf.nr.coding.modulation import symbols_of
from adaf.nr.coding.uci_format import ACK_BETAS, PARTS


def random_bits(grant, rng):
    """Return the block and the parts of UCI that the grant has, by their names in a result."""
    sizes = zip(("transport_block", *PARTS), (grant.transport_block_size, *grant.uci_bits), strict=True)
    return {name: rng.integers(0, 2, size, np.uint8) for name, size in sizes if size}


def modulated(grant, bits):
    block, *uci = (bits.get(name, np.empty(0, np.uint8)) for name in ("transport_block", *PARTS))
    return symbols_of(codeword.encode(grant, block, uci), grant.bits_per_symbol)


def through_noise(symbols, snr_db, rng):
    """Return the symbols as received, and their precision."""
    noise = rng.standard_normal(symbols.shape, np.float32) * np.float32(10 ** (-snr_db / 20) / 2**0.5)
    return symbols + noise, np.full(symbols.shape[1], 10 ** (snr_db / 10), np.float32)


def wrong_fields(result, bits):
    """Name what a result lacks, has wrong, or has though it was not sent."""
    names = ("transport_block", *PARTS)
    return [name for name in names if not np.array_equal(getattr(result, name), bits.get(name))]


def scheduled(grant, rng, hop_to):
    """Return the grant with random UCI, hopping, π/2-BPSK, overhead and buffer, at a rate that can decode."""

    def pick(*values):
        return values[rng.integers(len(values))]

    def size():
        return int(pick(0, 1, 2, rng.integers(3, 12), rng.integers(12, 20), rng.integers(20, 200)))

    for _ in range(200):
        uci = {f"{part}_bits": size() for part in PARTS} | {"beta_harq_ack": pick(*ACK_BETAS[3:12])}
        uci |= {"beta_csi1": pick(4, 6.25, 10), "beta_csi2": pick(6.25, 10), "scaling": pick(0.5, 0.65, 1)}
        changes = {"uci": pick(uci, uci, None), "ul_sch": bool(rng.random() < 0.8)}
        changes |= {"second_hop_prb": pick(None, hop_to), "x_overhead": pick(0, 6, 12, 18)}
        if grant.transform_precoding:
            changes["dmrs_hopping"] = pick("neither", "group", "sequence")
            changes |= pick({}, {"pi2_bpsk": True, "mcs_index": pick(0, 1)})
        try:
            made = replace(grant, **changes)
            made = replace(made, tbs_lbrm=pick(None, 2 * made.transport_block_size + 64))
        except InputError:
            continue
        if _roomy(made):
            return made
    return grant


def _roomy(grant):
    """Tell whether each code has bits to spare after a HARQ-ACK has punctured it."""
    width, (ack, *csi, reserved) = grant.bits_per_symbol * grant.num_layers, grant.uci_shares or (0, 0, 0, 0)
    lost = ack * (reserved > 0)
    rooms = ack, csi[0], csi[1] - lost
    if any(
        bits and room * width < 2 * bits + 20 * (bits > 2)
        for bits, room in zip(grant.uci_bits, rooms, strict=True)
    ):
        return False
    if not grant.ul_sch:
        return max(grant.uci_bits) > 2
    return grant.transport_block_size + 24 < 0.85 * (grant.coding.num_coded_bits - 3 * lost * width)
