"""The NR recordings of `adaf simulate`. They are made a slot at a time, so they may be long."""

import json
import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from tempfile import TemporaryFile
from typing import IO, Any

import click
import numpy as np
from tqdm import tqdm

from adaf.captures.samples import need
from adaf.captures.schedules import Grants, load_slots, write_schedule
from adaf.captures.streams import Tuning
from adaf.captures.writing import write_stream
from adaf.cli.pusch_traffic import draw_schedule, mac_pdu
from adaf.nr import Carrier, Grant
from adaf.nr.carrier import SUBCARRIERS_PER_PRB
from adaf.nr.codeword import required_sinr_db
from adaf.phy.errors import InputError
from adaf.phy.numerics.arrays import Complex, Integer
from adaf.simulation.channels import complex_noise
from adaf.simulation.pusch import PRESETS, Setup, scenario_of, simulate_pusch
from adaf_client.models.pusch import stated

_SLOTS, _ANTENNAS = 20, 4
_FADE_DB = 1.0  # A block that the drawn schedule sends again arrives so far below what its MCS needs.
# The scenario's fields that may have a value for each user.
_PER_USER = ("angular_spread_deg", "side_cluster_aoa_deg", "speed_kmh", "arrival", "phase_noise_deg")


@dataclass(frozen=True, kw_only=True)
class SlotRecording:
    """The command's options. Each user keeps its direction and its CFO, and fades afresh in each slot."""

    preset: str | None
    slot: Path | None
    schedule: Path | None
    vary: bool
    num_slots: int | None
    antennas: int | None
    rate: float | None
    center: float | None
    clock_ppm: float | None
    changes: dict[str, Any]
    snr_db: float | None
    seed: int

    def write(self, kind: str, per_antenna: bool, paths: Sequence[Path]) -> None:
        recording, slot_file, schedule_file, truth_file = paths
        rng = np.random.default_rng(self.seed)
        carrier, usual, schedule, length = self._grants(rng)
        tuning, center = self._tuning(carrier)
        air = _Air(carrier, schedule, self._changes(), self.snr_db, self.vary, rng)
        slots = tqdm(
            map(air.send, range(length)), total=length, unit="slot", delay=1, disable=None, leave=False
        )
        with TemporaryFile(dir=recording.parent) as file:
            self._record(iter(slots), tuning, air.antennas, file)
            stream = np.memmap(file, np.complex64, "r").reshape(-1, air.antennas)
            write_stream(recording, stream, kind, per_antenna, tuning.rate_hz, center)
        document = {"carrier": stated(carrier)} | ({"users": [*map(stated, usual)]} if usual else {})
        slot_file.write_text(json.dumps(document, indent=1, default=stated) + "\n")
        write_schedule(schedule_file, schedule)
        np.savez_compressed(truth_file, **air.truth())

    def _grants(self, rng: np.random.Generator) -> tuple[Carrier, Grants, dict[int, Grants], int]:
        """Return the carrier, the grants that hold in every slot if any do, each slot's, and the length."""
        if self.schedule and (self.vary or not self.slot):
            raise click.UsageError("--schedule needs --slot for its carrier, and leaves nothing to --vary")
        if self.slot:
            given = load_slots(self.slot, self.schedule)[0]
            carrier, usual = given.carrier, given.grants[0]
        else:
            carrier, usual, _ = PRESETS[self.preset or ""]
        if self.schedule:
            length = self.num_slots or given.slots[-1] + 1
            if not (sent := {slot: given.grants_of(slot) for slot in given.slots if slot < length}):
                raise InputError("no_users", f"{self.schedule} has no grant in the first {length} slot(s)")
            return carrier, (), sent, length
        length = self.num_slots or _SLOTS
        if self.vary:
            return carrier, (), draw_schedule(usual, length, rng), length
        return carrier, usual, dict.fromkeys(range(length), usual), length

    def _changes(self) -> dict[str, Any]:
        if self.changes.get("clock_ppm") or self.changes.get("cfo_drift"):
            raise InputError(
                "invalid_value", "clock_ppm and cfo_drift would start afresh in each slot; give --clock-ppm"
            )
        changes = {"num_antennas": _ANTENNAS} | self.changes
        if self.preset:
            changes = Setup.of(self.preset, None, None, self.changes).changes
        return changes | ({"num_antennas": self.antennas} if self.antennas else {})

    def _tuning(self, carrier: Carrier) -> tuple[Tuning, float | None]:
        """Return how the recording differs from the carrier, and the frequency that it is tuned to."""
        frequency, rate = carrier.carrier_frequency_hz, self.rate or carrier.sample_rate_hz
        above = self.center or 0
        if abs(above) >= rate / 2:
            above -= frequency or 0
        tuning = Tuning(
            rate, -above, carrier.num_subcarriers * carrier.subcarrier_spacing_hz, carrier.sample_rate_hz
        )
        if fault := tuning.fault("the recording"):
            raise InputError("invalid_value", f"{fault}; check --rate and --center")
        return tuning, None if frequency is None and not above else (frequency or 0) + above

    def _record(self, slots: Iterator[Complex], tuning: Tuning, antennas: int, file: IO[bytes]) -> None:
        """Sample the slots with the recorder's clock, and mix them with its oscillator."""
        rate, count = tuning.rate_hz * (1 + (self.clock_ppm or 0) * 1e-6), 0
        resampler = None
        if rate != tuning.wanted_hz:
            resampler = need("soxr").ResampleStream(tuning.wanted_hz, rate, 2 * antennas)
        for samples in _with_end(slots, antennas):
            if resampler:
                parts = resampler.resample_chunk(samples.view(np.float32), last=not len(samples))
                samples = np.ascontiguousarray(parts).view(np.complex64)
            if tuning.offset_hz:
                turns = tuning.offset_hz / tuning.rate_hz * (count + np.arange(len(samples)))
                samples = samples * np.exp(2j * np.pi * turns).astype(np.complex64)[:, None]
            file.write(samples.tobytes())
            count += len(samples)
        file.flush()


class _Air:
    """Sends a schedule slot by slot, and notes what was sent."""

    def __init__(
        self,
        carrier: Carrier,
        schedule: dict[int, Grants],
        changes: dict[str, Any],
        snr_db: float | None,
        fades: bool,
        rng: np.random.Generator,
    ) -> None:
        self._carrier, self._schedule, self._snr_db, self._rng = carrier, schedule, snr_db, rng
        users = {grant.user_id: grant for grants in schedule.values() for grant in grants}
        self._users = {name: k for k, name in enumerate(users)}
        scenario = scenario_of(Setup(carrier, tuple(users.values()), changes), rng)
        cfo = (
            rng.uniform(-scenario.max_cfo, scenario.max_cfo, len(users))
            if scenario.cfo is None
            else scenario.cfo
        )
        self._own = {
            "aoa_deg": scenario.aoa_deg,
            "cfo": cfo,
            "power_db": scenario.power_db or [0.0] * len(users),
        }
        self._own |= {name: changes[name] for name in _PER_USER if isinstance(changes.get(name), Sequence)}
        self._changes, self._silent, self.antennas = changes, scenario.silent_users, scenario.num_antennas
        self._faded = _resent(schedule) if fades and snr_db is not None else set()
        self._blocks: dict[tuple[int, int], Integer] = {}
        self._sent = defaultdict[str, list[Any]](list)

    def send(self, slot: int) -> Complex:
        carrier, grants = self._carrier.after(slot), self._schedule.get(slot)
        if not grants:
            noise = complex_noise((carrier.num_samples, self.antennas), self._rng)
            return (noise * (0 if self._snr_db is None else 10 ** (-self._snr_db / 20))).astype(np.complex64)
        users = [self._users[grant.user_id] for grant in grants]
        own: dict[str, Any] = {name: [float(values[k]) for k in users] for name, values in self._own.items()}
        own["silent_users"] = [position for position, k in enumerate(users) if k in self._silent]
        send = partial(simulate_pusch, carrier, grants, seed=int(self._rng.integers(2**63)))
        for position, grant in enumerate(grants):
            if (slot, grant.user_id) in self._faded:
                others: dict[str, Any] = {
                    "silent_users": [other for other in range(len(grants)) if other != position]
                }
                alone = send(snr_db=None, **self._changes | own | others).samples
                elements = SUBCARRIERS_PER_PRB * grant.num_prb * grant.num_symbols * grant.num_layers
                sinr_db = (self._snr_db or 0) + 10 * math.log10(np.sum(np.abs(alone) ** 2) / elements)
                own["power_db"][position] += min(required_sinr_db(grant) - _FADE_DB - sinr_db, 0)
        blocks = {grant.user_id: self._block(slot, grant) for grant in grants if grant.ul_sch}
        made = send(snr_db=self._snr_db, transport_blocks=blocks, **self._changes | own)
        return np.ascontiguousarray(made.samples.T)

    def truth(self) -> dict[str, Any]:
        """A row for each transmission with UL-SCH. Its block is packed into bytes, and padded with zeros."""
        blocks = self._sent.pop("block", [])
        padded = np.zeros((len(blocks), max(map(len, blocks), default=0)), np.uint8)
        for row, block in zip(padded, blocks, strict=True):
            row[: len(block)] = block
        return self._sent | {"block": padded, "num_bytes": [*map(len, blocks)]}

    def _block(self, slot: int, grant: Grant) -> Integer:
        process, size = (grant.rnti, grant.harq_process), grant.transport_block_size
        if grant.new_data or len(self._blocks.get(process, ())) != size:
            self._blocks[process] = mac_pdu(size, self._rng)
        row = {name: getattr(grant, name) for name in ("user_id", "rnti", "harq_process", "new_data")}
        row |= {"slot": slot, "cfo": self._own["cfo"][self._users[grant.user_id]]}
        for name, value in (row | {"block": np.packbits(self._blocks[process])}).items():
            self._sent[name].append(value)
        return self._blocks[process]


def _resent(schedule: dict[int, Grants]) -> set[tuple[int, str]]:
    """Return the slot and the user of each transmission that another of its block follows."""
    last, resent = dict[tuple[int, int], int](), set()
    for slot, grants in schedule.items():
        for grant in grants:
            if not grant.new_data:
                resent.add((last[grant.rnti, grant.harq_process], grant.user_id))
            last[grant.rnti, grant.harq_process] = slot
    return resent


def _with_end(slots: Iterator[Complex], antennas: int) -> Iterator[Complex]:
    """An empty piece tells the resampler to give what it still holds."""
    yield from slots
    yield np.zeros((0, antennas), np.complex64)
