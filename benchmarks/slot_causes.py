"""NR slots with one trouble each, the warning that names it, and the values that this should give."""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy import signal

from adaf import simulate_pusch
from adaf.nr import Carrier, Grant, decode_pusch
from adaf.nr.coding.uci_format import Uci
from benchmarks.frame_causes import clipped


@dataclass(frozen=True)
class Slot:
    """What the caller gives, with what was sent. `values` are those of its fields that are misstated."""

    stream: np.ndarray
    carrier: Carrier
    grants: tuple[Grant, ...]
    blocks: tuple[np.ndarray, ...]
    max_cfo: float = 0.5
    values: dict = field(default_factory=dict)
    symbol: int | None = None

    def decode(self, **options):
        return decode_pusch(self.stream, self.carrier, self.grants, max_cfo=self.max_cfo, **options)

    def with_carrier(self, **stated):
        values = {name: getattr(self.carrier, name) for name in stated}
        return replace(self, carrier=replace(self.carrier, **stated), values=values)

    def with_grants(self, users=None, **stated):
        """Misstate fields of the first `users`, or of all."""
        grants = [replace(grant, **stated) for grant in self.grants[:users]] + [*self.grants[users:]] * bool(
            users
        )
        values = {name: getattr(self.grants[0], name) for name in stated}
        return replace(self, grants=tuple(grants), values=values)

    def with_stream(self, change):
        return replace(self, stream=change(self.stream))


def send(rng, *, snr_db=30.0, users=None, carrier=None, antennas=None, **fields) -> Slot:
    """Draw a healthy slot: one user, two side by side, or two on the same PRBs."""
    size, prbs = ((256, 18), (512, 24), (512, 36), (1024, 51))[rng.integers(4)]
    usual = {
        "subcarrier_spacing_hz": float(rng.choice([15e3, 30e3, 30e3])),
        "fft_size": size,
        "num_prb": prbs,
        "slot_number": int(rng.integers(10)),
        "first_common_resource_block": int(rng.integers(100)),
        "carrier_frequency_hz": 15e3 * int(rng.integers(120_000, 250_000)),
    }
    shape, width = rng.integers(3) if users is None else 0, int(rng.choice([6, 8] if prbs < 36 else [10, 16]))
    shared = {
        "data_scrambling_id": (identity := int(rng.integers(1, 1008))),
        "dmrs_scrambling_id": identity,
        "dmrs_additional_position": int(rng.integers(1, 3)),
        "mcs_index": int(rng.integers(10, 26)),
        "num_prb": width if shape == 1 else 2 * width,
    }
    grants = [
        Grant(
            user_id=f"u{k}",
            rnti=int(rng.integers(1, 65000)),
            **{"first_prb": 1 + k * width * int(shape == 1), "dmrs_ports": [2 * k * int(shape == 2)]}
            | shared
            | fields,
        )
        for k in range(2 if shape else 1)
    ]
    made = simulate_pusch(
        Carrier(**usual | (carrier or {})),
        grants,
        snr_db=snr_db,
        seed=int(rng.integers(1 << 30)),
        num_antennas=antennas or (8 if shape == 2 else int(rng.choice([2, 4]))),
        max_cfo=0.05,
        delay_spread=size / 256,
    )
    return Slot(
        made.samples.T, made.carrier, made.grants, tuple(user.transport_block for user in made.truth.users)
    )


def _carrier(name, misstate):
    def trouble(rng):
        slot = send(rng)
        return slot.with_carrier(**{name: misstate(getattr(slot.carrier, name), rng)})

    return trouble


def _grant(name, misstate, misstated=None, **sent):
    def trouble(rng):
        slot = send(rng, **sent)
        return slot.with_grants(misstated, **{name: misstate(getattr(slot.grants[0], name), rng)})

    return trouble


def _samples(change, **sent):
    def trouble(rng):
        slot = send(rng, **sent)
        return slot.with_stream(lambda y: change(y, slot.carrier.fft_size, rng))

    return trouble


def _unvalued(trouble):
    return lambda rng: replace(trouble(rng), values={})


def _turned(y, size, cfo):
    return y * np.exp(2j * np.pi * cfo / size * np.arange(len(y)))[:, None]


def _resampled(y, ratio):
    y = np.pad(y, [(0, len(y) // 2), (0, 0)])
    return signal.resample(y, round(len(y) * ratio))


def _lost(rng):
    slot, symbol = send(rng, mcs_index=22), int(rng.integers(3, 11))
    size = slot.carrier.fft_size
    at, count = (
        slot.carrier.symbol_starts[symbol] + rng.integers(size // 4),
        int(size * rng.choice([0.02, 0.1, 0.5])),
    )
    return replace(
        slot.with_stream(lambda y: np.concatenate([y[:at], y[at + count :], 0 * y[:count]])), symbol=symbol
    )


def _one_prefix(rng):
    slot = send(rng, carrier={"carrier_frequency_hz": None})
    size, longest = slot.carrier.fft_size, max(slot.carrier.prefixes) + slot.carrier.fft_size // 64
    bodies = slot.carrier.symbol_starts[:, None] + np.arange(-longest, size) % size
    return slot.with_stream(lambda y: y[bodies.ravel()])


def _faint(rng):
    return send(rng, snr_db=rng.uniform(-2, 4), users=1, mcs_index=int(rng.integers(22, 28)))


_PRECODED = {"transform_precoding": True, "dmrs_hopping": "group", "users": 1}
# This user meets its own mirror image, and has no second antenna with which to null it.
_ACROSS_DC = {"carrier": {"num_prb": 18}, "users": 1, "num_prb": 16, "mcs_index": 27, "antennas": 1}
_F0, _UCI = "carrier_frequency_hz", Uci(harq_ack_bits=4, csi1_bits=40)
# Each trouble's warning, and a function that draws a slot with it. None is for a slot that must decode.
TROUBLES = {
    "none": (None, send),
    "DC offset": ("dc_offset", _samples(lambda y, n, r: y + y.std() * r.uniform(0.05, 0.5), mcs_index=27)),
    "frequency some PRBs out": (
        "wrong_carrier_frequency",
        _unvalued(_carrier(_F0, lambda f, r: f - 360e3 * r.integers(1, 12))),
    ),
    "frequency left out": ("wrong_carrier_frequency", _unvalued(_carrier(_F0, lambda f, r: None))),
    "frequency in MHz": ("wrong_carrier_frequency", _carrier(_F0, lambda f, r: f / 1e6)),
    "frequency not applied": (
        "wrong_carrier_frequency",
        lambda r: send(r, carrier={_F0: None}).with_carrier(carrier_frequency_hz=3.5e9),
    ),
    "slot number": (
        "wrong_slot_number",
        _carrier("slot_number", lambda n, r: (n + int(r.integers(1, 10))) % 10),
    ),
    "resource block": (
        "wrong_resource_block",
        _carrier("first_common_resource_block", lambda n, r: n + int(r.integers(1, 99))),
    ),
    "DM-RS identity": ("wrong_grant", _grant("dmrs_scrambling_id", lambda n, r: 0)),
    "DM-RS positions": ("wrong_grant", _grant("dmrs_additional_position", lambda n, r: 3 - n)),
    "DM-RS first position": ("wrong_grant", _grant("dmrs_type_a_position", lambda n, r: 3)),
    "DM-RS hopping": ("wrong_grant", _grant("dmrs_hopping", lambda n, r: "neither", **_PRECODED)),
    "CDM groups": ("wrong_grant", lambda r: send(r, users=1).with_grants(dmrs_cdm_groups_without_data=1)),
    "first PRB": (
        "wrong_grant",
        lambda r: send(r, users=1, num_prb=8, first_prb=6).with_grants(first_prb=int(r.integers(5))),
    ),
    "frequency hopping": (
        "wrong_grant",
        lambda r: send(r, users=1, num_prb=8, second_hop_prb=10, dmrs_additional_position=1).with_grants(
            second_hop_prb=None
        ),
    ),
    "RNTI": ("wrong_grant", _grant("rnti", lambda n, r: n + 1, 1)),
    "data identity": ("wrong_grant", _grant("data_scrambling_id", lambda n, r: 0)),
    "MCS": ("wrong_grant", _grant("mcs_index", lambda n, r: n + int(r.choice([-7, -1, 2])), 1)),
    "redundancy version": ("wrong_grant", _grant("redundancy_version", lambda n, r: 2, 1)),
    "UCI not stated": ("crc_failed", lambda r: replace(send(r, uci=_UCI).with_grants(uci=None), values={})),
    "version 1 alone": ("needs_combining", lambda r: send(r, redundancy_version=1, mcs_index=26)),
    "too faint": ("low_sinr", _faint),
    "CFO past max_cfo": (
        "cfo_out_of_range",
        _samples(lambda y, n, r: _turned(y, n, r.choice([-1, 1]) * r.uniform(0.8, 4))),
    ),
    "tuned off centre": ("cfo_out_of_range", _samples(lambda y, n, r: _turned(y, n, r.uniform(6, 20)))),
    "conjugated": ("spectrum_inverted", _samples(lambda y, n, r: y.conj())),
    "Q copies I": ("real_samples", _samples(lambda y, n, r: y.real * (1 + 1j), **_ACROSS_DC)),
    "I and Q unbalanced": ("iq_imbalance", _samples(lambda y, n, r: y + 0.25j * y.conj(), **_ACROSS_DC)),
    "clipped": ("clipping", _samples(lambda y, n, r: clipped(y, r.uniform(0.3, 0.7), 0.08), mcs_index=27)),
    "late": ("timing_offset", _samples(lambda y, n, r: np.pad(y, [(int(n * r.uniform(0.3, 3)), 0), (0, 0)]))),
    "cut off": (
        "slot_cut_off",
        _samples(lambda y, n, r: np.pad(y[int(n * r.uniform(0.3, 1.5)) :], [(0, 2 * n), (0, 0)])),
    ),
    "lost samples": ("samples_lost", _lost),
    "sample rate": (
        "wrong_sample_rate",
        _samples(lambda y, n, r: _resampled(y, r.choice([1.5, 2, 25 / 15.36, 20 / 15.36]))),
    ),
    "one prefix length": ("wrong_prefixes", _one_prefix),
}
