"""`decode_pusch` against a plain receiver, and awkward slots against easy ones, in CPU time."""

import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from adaf.cli.speed.plain_receiver import PlainReceiver
from adaf.cli.speed.timing import Task, interleaved, two_thread_gain
from adaf.nr import Carrier, Grant, PuschResult, UplinkReceiver, decode_pusch
from adaf.nr.coding.transport import transport_format
from adaf.nr.coding.uci_format import Uci
from adaf.phy.numerics.arrays import Complex
from adaf.simulation.channels import complex_noise
from adaf.simulation.pusch import simulate_pusch

_SLOTS, _MCS, _CFO, _SPREAD_SECONDS = 4, 20, 0.005, 30e-9
_LARGE_CFOS = (0.45, -0.3, 0.35, -0.4)
_UCI = Uci(harq_ack_bits=2, csi1_bits=20, csi2_bits=25)


class Size(NamedTuple):
    """Users who each fill a carrier of so many PRBs, at 30 kHz."""

    prbs: int
    antennas: int
    users: int
    snr_db: float

    @property
    def carrier(self) -> Carrier:
        size = 1 << (14 * self.prbs - 1).bit_length()
        return Carrier(subcarrier_spacing_hz=30e3, fft_size=size, num_prb=self.prbs)

    @property
    def grants(self) -> list[Grant]:
        return [_grant(k, num_prb=self.prbs, dmrs_ports=[k]) for k in range(self.users)]

    def slot(self, seed: int, grants: Sequence[Grant], cfos: Sequence[float] = ()) -> Complex:
        """Return samples [M, T] from rays of all directions."""
        made = simulate_pusch(
            self.carrier,
            grants,
            snr_db=self.snr_db,
            seed=seed,
            num_antennas=self.antennas,
            aoa_deg=[90.0] * len(grants),
            angular_spread_deg=90,
            num_paths=8,
            delay_spread=_SPREAD_SECONDS * self.carrier.sample_rate_hz,
            cfo=cfos or [_CFO] * len(grants),
        )
        return np.ascontiguousarray(made.samples, np.complex64)


_NARROW, _WIDE, _MASSIVE = Size(51, 4, 1, 20), Size(273, 4, 1, 20), Size(24, 32, 4, 15)
SIZES = {
    "20 MHz, 1 x 1": Size(51, 1, 1, 30),
    "20 MHz, 4 x 1": _NARROW,
    "100 MHz, 1 x 1": Size(273, 1, 1, 30),
    "100 MHz, 4 x 1": _WIDE,
    "100 MHz, 4 x 2": Size(273, 4, 2, 28),
    "10 MHz, 32 x 4": _MASSIVE,
    "100 MHz, 32 x 4": Size(273, 32, 4, 15),
}


@dataclass(frozen=True)
class Row:
    """Median times in seconds, and the share of the first task's blocks that passed, if any was sent."""

    name: str
    seconds: float
    reference: str
    reference_seconds: float
    decoded: float | None


class _Timed:
    """Gives a decoder new samples in each call, and counts its blocks."""

    def __init__(self, decode: Callable[[Complex], object], slots: Sequence[Complex]) -> None:
        self.decode, self.slots, self.passed = decode, slots, list[bool]()

    def __call__(self, index: int) -> float:
        samples, start = self.slots[index % len(self.slots)].copy(), time.thread_time()
        result = self.decode(samples)
        seconds = time.thread_time() - start
        self.passed += [bool(user.crc_ok) for user in result.users] if isinstance(result, PuschResult) else []
        return seconds


def compare_slots(rounds: int) -> Iterator[Row]:
    """Yield each comparison as it is made."""

    def row(name: str, own: _Timed, reference: str, other: Task, sent: bool = True) -> Row:
        times = interleaved({"own": own, "other": other}, rounds, lambda: None)
        decoded = float(np.mean(own.passed)) if sent else None
        return Row(name, times["own"].median, reference, times["other"].median, decoded)

    def receiving(size: Size, grants: Sequence[Grant], cfos: Sequence[float] = ()) -> _Timed:
        slots = [size.slot(seed, grants, cfos) for seed in range(min(rounds, _SLOTS))]
        return _Timed(partial(decode_pusch, carrier=size.carrier, grants=grants), slots)

    for name, size in SIZES.items():
        own = receiving(size, size.grants)
        plain = _Timed(PlainReceiver(size.carrier, size.grants).decode, own.slots)
        yield row(name, own, "plain", plain)
        if size is _MASSIVE:
            hinted = [grant.with_cfo_hint(cfo) for grant, cfo in zip(size.grants, _LARGE_CFOS, strict=True)]
            yield row("  large CFOs, hinted", receiving(size, hinted, _LARGE_CFOS), "plain", plain)
            yield row("  large CFOs, unknown", receiving(size, size.grants, _LARGE_CFOS), "plain", plain)

    narrow = receiving(_NARROW, _NARROW.grants)
    yield _new_grants(narrow, rounds)
    small = [_grant(k, first_prb=13 * k, num_prb=13) for k in range(20)]
    yield row(
        "20 grants of 13 PRBs",
        receiving(_WIDE, small),
        "one of 260",
        receiving(_WIDE, [_grant(0, num_prb=260)]),
    )
    with_uci = [replace(grant, uci=_UCI) for grant in _NARROW.grants]
    yield row("with UCI", receiving(_NARROW, with_uci), "without", narrow)

    run = partial(UplinkReceiver(_NARROW.carrier).decode, grants=_NARROW.grants, slot_number=0)
    silences = [complex_noise(slot.shape, np.random.default_rng(k)) for k, slot in enumerate(narrow.slots)]
    for index in range(8):  # A run diagnoses its first few failures.
        run(silences[index % len(silences)])
    yield row("silence, in a run", _Timed(run, silences), "a block", _Timed(run, narrow.slots), sent=False)

    wide, calls = receiving(_WIDE, _WIDE.grants), max(rounds // 4, 1)
    alone = interleaved({"one": wide}, calls, lambda: None)["one"].median
    gain = two_thread_gain(lambda index: wide.decode(wide.slots[index % len(wide.slots)]), calls)
    yield Row("two threads, wall time", alone / gain, "one thread", alone, float(np.mean(wide.passed)))


def _grant(index: int, **fields: Any) -> Grant:
    return Grant(**{"user_id": f"u{index}", "rnti": 17 + index, "mcs_index": _MCS, **fields})


def _new_grants(warming: _Timed, rounds: int) -> Row:
    """Time building and decoding a grant that was never seen, and then decoding it again."""
    carrier, rng, times, passed = _NARROW.carrier, np.random.default_rng(0), [], []
    for index in range(rounds):
        fields = {"num_prb": int(rng.integers(40, 48)), "first_prb": int(rng.integers(5))}
        fields |= {"mcs_index": int(rng.integers(17, 22)), "dmrs_scrambling_id": index}
        samples = _NARROW.slot(index, [_grant(index, **fields)])
        transport_format.cache_clear()  # The transmitter has filled it.
        warming(index)
        start = time.thread_time()
        grants = [_grant(index, **fields)]
        (user,) = decode_pusch(samples, carrier, grants).users
        middle = time.thread_time()
        decode_pusch(samples, carrier, grants)
        times.append((middle - start, time.thread_time() - middle))
        passed.append(bool(user.crc_ok))
    new, same = np.median(times, axis=0).tolist()
    return Row("new grants", new, "the same", same, float(np.mean(passed)))
