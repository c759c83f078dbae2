"""What the NR codes need and what they risk, on a Gaussian channel: `python -m benchmarks.coding`."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from adaf.nr import Carrier, Grant, codeword, decode_pusch, transmit
from adaf.nr.coding.modulation import symbols_of
from adaf.phy.numerics.arrays import Real
from adaf.simulation.channels import complex_noise

_RNG = np.random.default_rng(0)
_CARRIER = Carrier(subcarrier_spacing_hz=30e3, fft_size=512, num_prb=24)


def _grant(**fields: Any) -> Grant:
    return Grant(**{"user_id": "ue", "rnti": 17, "num_prb": 24, **fields})


def threshold_db(passes: Callable[[float], bool], snr_db: float, trials: int) -> float:
    """Return the SNR at which a tenth of the trials fail, by stepping down on a pass and up on a failure."""
    visited = []
    for trial in range(trials):
        snr_db += (0.4 if 4 * trial < trials else 0.08) * (-0.1 if passes(snr_db) else 0.9)
        visited.append(snr_db)
    return float(np.mean(visited[trials // 3 :]))


def _received(grant: Grant, snr_db: float) -> tuple[Real, Real]:
    block, *uci = (_RNG.integers(0, 2, n, np.uint8) for n in (grant.transport_block_size, *grant.uci_bits))
    symbols = symbols_of(codeword.encode(grant, block, uci), grant.bits_per_symbol)
    noise = _RNG.normal(0, 10 ** (-snr_db / 20) / 2**0.5, symbols.shape)
    return symbols + noise, np.full(symbols.shape[1], 10 ** (snr_db / 10))


def _block_passes(grant: Grant, thorough: bool, snr_db: float) -> bool:
    return codeword.decode(grant, *_received(grant, snr_db), thorough=thorough).complete


def _slots_pass(versions: tuple[int, ...], snr_db: float) -> bool:
    first, buffer = _grant(mcs_index=14), None
    block = _RNG.integers(0, 2, first.transport_block_size)
    for version in versions:
        grant = replace(first, redundancy_version=version, soft_buffer=buffer)
        sent = transmit(_CARRIER, grant, block).samples
        samples = sent + complex_noise(sent.shape, _RNG) * 10 ** (-snr_db / 20)
        (user,) = decode_pusch(samples, _CARRIER, [grant], include_soft_buffer=True, diagnose=False).users
        if user.crc_ok:
            return True
        buffer = user.soft_buffer
    return False


def main() -> None:
    print("SNR in dB for 10% BLER, with the channel known: block, modulation, rate, quick, exact, predicted")
    for prbs, index in ((2, 4), (24, 0), (24, 7), (24, 14), (24, 20), (8, 28)):
        grant = _grant(num_prb=prbs, mcs_index=index)
        predicted = codeword.required_sinr_db(grant)
        both = (threshold_db(partial(_block_passes, grant, exact), predicted, 600) for exact in (False, True))
        figures = " ".join(f"{value:6.1f}" for value in (*both, predicted))
        print(f"{grant.transport_block_size:6} {grant.modulation:6} {grant.coding.rate:.2f} {figures}")

    print("SNR in dB for 10% BLER, through decode_pusch with one antenna, at MCS 14 on 24 PRBs")
    for versions, guess in (((0,), 7.0), ((0, 2), 2.0), ((0, 2, 3, 1), -1.0)):
        print(f"versions {versions}: {threshold_db(partial(_slots_pass, versions), guess, 240):.1f}")

    print("HARQ-ACKs in 10,000 readings: bits, from noise that is taken for 10 dB, from a block with no UCI")
    for bits in (1, 2, 6, 12, 20):
        silent, grant = (_grant(num_prb=6, mcs_index=5, uci=uci) for uci in (None, {"harq_ack_bits": bits}))
        precision, counts = np.full(grant.num_data_symbols, 10.0), [0, 0]
        for _ in range(10_000):
            readings = (_RNG.normal(size=(2, len(precision))), precision), _received(silent, 3)
            for kind, reading in enumerate(readings):
                counts[kind] += codeword.decode(grant, *reading).harq_ack is not None
        print(f"{bits:6} {counts[0]:6} {counts[1]:6}")


if __name__ == "__main__":
    main()
