"""Builds a cell from the attributes of an Agora or RENEW trace."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from adaf.captures.hdf5 import data_set
from adaf.captures.samples import Samples, from_interleaved, need
from adaf.phy.errors import InputError, check_integer
from adaf.phy.frame.cell import Cell
from adaf.phy.frame.qam import check_modulation
from adaf.phy.frame.users import User
from adaf.phy.numerics.arrays import Array, Complex, Integer

GROUP = "Data"
# The data set that holds the slots which the schedule marks with each letter.
_DATA_SETS = {"P": "Pilot_Samples", "U": "UplinkData"}
# In the traces of RENEW's earlier recorders, a slot is called a symbol.
_OLDER_NAMES = {"SLOT_SAMP_LEN": "SYMBOL_LEN"}


class Schedule(NamedTuple):
    """`slots` gives, for each slot of the frame that is read, its letter and its number in that data set."""

    slots: dict[int, tuple[str, int]]
    slot_length: int
    uplink_blocks: list[int]


@dataclass(frozen=True, eq=False)
class TraceFile:
    name: str
    data: Any

    @staticmethod
    def group(file: Any) -> Any:
        group = _member(file, GROUP)
        return group if isinstance(group, need("h5py").Group) else None

    def values(self, key: str) -> Array:
        if key not in self.data.attrs and _OLDER_NAMES.get(key, key) in self.data.attrs:
            key = _OLDER_NAMES[key]
        if key not in self.data.attrs or not np.size(self.data.attrs[key]):
            raise self._lacks(f"attribute {key} in its group {GROUP}")
        return np.ravel(self.data.attrs[key])

    def has(self, key: str) -> bool:
        return key in self.data.attrs or key in self.data

    def integer(self, key: str, least: int = 0) -> int:
        value = self.values(key).tolist()[0]
        check_integer(f"the attribute {key} of {self.name}", value, least, 1 << 24)
        return int(value)

    def texts(self, key: str) -> list[str]:
        return [text.decode() if isinstance(text, bytes) else str(text) for text in self.values(key)]

    def pairs(self, key: str, count: int) -> Complex:
        values = self.values(key).astype(np.float32)
        if len(values) != 2 * count:
            raise self.misfit(f"{key} has {len(values)} values; expected I and Q for each of {count}")
        return values.view(np.complex64)

    def slots(self, kind: str) -> Samples:
        """Return the first cell's slots of one kind, [frame, slot, antenna, sample]."""
        slots = self._array(_DATA_SETS[kind])
        expected = self.texts("BS_FRAME_SCHED")[0].count(kind), self.integer("SLOT_SAMP_LEN")
        if slots.shape[1::2] != expected:
            raise self.misfit(
                f"{_DATA_SETS[kind]} has {slots.shape[1]} slot(s) of {slots.shape[3]} samples; expected "
                f"{expected[0]} of {expected[1]}, as BS_FRAME_SCHED and SLOT_SAMP_LEN say"
            )
        return slots

    def antennas(self) -> int:
        return self.slots("U" if self.has_uplink() else "P").shape[2]

    def has_uplink(self) -> bool:
        """Recorders may make room for uplink slots that are then never scheduled, or never written."""
        item = _member(self.data, _DATA_SETS["U"])
        return isinstance(item, need("h5py").Dataset) and bool(item.size and item.id.get_storage_size())

    def sent(self, users: int, active: int) -> Samples:
        """Return what Agora's users sent, [frame, uplink slot, user, subcarrier]."""
        sent, expected = self._array("TxUplink"), (self.slots("U").shape[1], users, active)
        if sent.shape[1:] != expected:
            raise self.misfit(f"TxUplink has frames of {list(sent.shape[1:])}; expected {list(expected)}")
        return sent

    def misfit(self, detail: str) -> InputError:
        return InputError("wrong_shape", f"in {self.name}, {detail}")

    def _array(self, key: str) -> Samples:
        item = _member(self.data, key)
        if not isinstance(item, need("h5py").Dataset):
            raise self._lacks(f"data set {GROUP}/{key}")
        if item.ndim != 5 or not item.size or item.shape[4] % 2 or item.dtype.kind not in "if":
            raise self.misfit(
                f"{key} has shape {list(item.shape)}; expected 5 axes, with I and Q on the last"
            )
        return from_interleaved(data_set(f"{self.name}:{GROUP}/{key}", item))[:, 0]

    def _lacks(self, what: str) -> InputError:
        return InputError(
            "missing_field", f"{self.name} has no {what}; expected it, or else --cell and --array"
        )


def describe(file: TraceFile, antennas: int) -> tuple[Cell, Schedule]:
    """Return the cell of a frame, and the slots that make it up."""
    # Agora's users sound in every frame, even those in which they are given no uplink slots. So where
    # those slots have pilots of their own, which tell the users apart, they alone are the frame.
    uplink = "U" if file.has_uplink() else ""
    if uplink and _pilot_slots(file):
        try:
            return _describe(file, antennas, uplink)
        except InputError as error:
            if error.code != "identical_pilots":
                raise
    return _describe(file, antennas, "P" + uplink)


def _describe(file: TraceFile, antennas: int, kinds: str) -> tuple[Cell, Schedule]:
    size, prefix, count = file.integer("FFT_SIZE", 4), file.integer("CP_LEN"), file.integer("CL_NUM", 1)
    letters, length = file.texts("BS_FRAME_SCHED")[0], file.integer("SLOT_SAMP_LEN")
    symbols, spare = divmod(length - file.integer("PREFIX_LEN") - file.integer("POSTFIX_LEN"), size + prefix)
    if symbols < 1 or spare:
        raise file.misfit(
            f"SLOT_SAMP_LEN is {length}; expected PREFIX_LEN, POSTFIX_LEN and symbols of {size + prefix}"
        )
    if "P" in kinds and letters.count("P") != count:
        raise file.misfit(
            f"BS_FRAME_SCHED has {letters.count('P')} pilot slot(s); expected one for each of CL_NUM, {count}"
        )
    slots = {slot: (kind, letters[:slot].count(kind)) for slot, kind in enumerate(letters) if kind in kinds}
    prefixes, blocks = _lay_out([*slots], length, symbols, size, prefix)

    sounding = _sounding(file, size)
    bins = np.fft.fftshift(np.arange(size))
    bins = bins[sounding[bins] != 0]
    pilots = np.zeros((count, len(prefixes), size), np.complex64)
    data, known = np.zeros(pilots.shape, np.uint8), _pilot_slots(file) if "U" in kinds else 0
    for slot, (kind, number) in slots.items():
        if kind == "P":
            pilots[number, blocks[slot]] = sounding
        elif number < known:
            pilots[:, blocks[slot][0], bins] = np.asarray(file.sent(count, len(bins))[0, number])
        else:
            tones, carried = _data_symbol(file, sounding)
            rows = np.ix_(_senders(file, count, slot), blocks[slot])
            pilots[rows], data[rows] = tones, carried

    modulation = file.texts("CL_MODULATION")[0].lower() if data.any() else "qpsk"
    check_modulation(f"the attribute CL_MODULATION of {file.name}", modulation)
    cell = Cell(
        num_antennas=antennas,
        num_subcarriers=size,
        cp_length=prefix,
        subcarrier_spacing_hz=float(file.values("RATE")[0]) / size,
        active_subcarriers=((bins + size // 2) % size - size // 2).tolist(),
        prefixes=prefixes,
        modulation=modulation,
        bit_mapping="3gpp" if file.has("SOFTWARE") and "AGORA" in file.texts("SOFTWARE") else "802.11",
        users=[
            User(f"u{k}", pilot_grid=pilots[k][:, bins], data_mask=data[k][:, bins]) for k in range(count)
        ],
    )
    uplink = [block for slot, (kind, _) in slots.items() if kind == "U" for block in blocks[slot]]
    return cell, Schedule(slots, length, uplink)


def _pilot_slots(file: TraceFile) -> int:
    return file.integer("UL_PILOT_SLOTS") if file.has("UL_PILOT_SLOTS") else 0


def _lay_out(
    slots: list[int], length: int, symbols: int, size: int, prefix: int
) -> tuple[list[int], dict[int, list[int]]]:
    """Return the prefixes, and each slot's blocks. Empty blocks keep the time between slots."""
    prefixes, blocks = list[int](), {}
    for before, slot in zip([None, *slots], slots, strict=False):
        pause = prefix + (0 if before is None else (slot - before) * length - symbols * (size + prefix))
        # A prefix is at most one block long.
        empty = max(-((size - pause) // (2 * size)), 0)
        each, longer = divmod(pause - empty * size, empty + 1)
        prefixes += [each + (number < longer) for number in range(empty + 1)] + [prefix] * (symbols - 1)
        blocks[slot] = [*range(len(prefixes) - symbols, len(prefixes))]
    return prefixes, blocks


def _sounding(file: TraceFile, size: int) -> Complex:
    """Return the symbol of the pilot slots, by FFT bin. Its samples, if given, settle the order."""
    if file.has("OFDM_PILOT") and len(file.values("OFDM_PILOT")) == 2 * size:
        values = np.fft.fft(file.pairs("OFDM_PILOT", size))
    else:
        values = np.fft.ifftshift(file.pairs("OFDM_PILOT_F", size))
    return np.where(np.abs(values) > 0.02 * np.abs(values).max(), values, 0).astype(np.complex64)


def _data_symbol(file: TraceFile, sounding: Complex) -> tuple[Complex, Integer]:
    """Return a data symbol's pilot tones, and where it has data, by FFT bin."""
    size, carriers = len(sounding), file.values("OFDM_DATA_SC").astype(int)
    listed = file.values("OFDM_PILOT_SC").astype(int) if file.has("OFDM_PILOT_SC") else carriers[:0]
    # Recorders count subcarriers from the lowest frequency, or in older versions from DC.
    for shift in (size // 2, 0):
        if sounding[(np.concatenate([carriers, listed]) + shift) % size].all():
            tones, data = np.zeros(size, np.complex64), np.zeros(size, np.uint8)
            if len(listed):
                tones[(listed + shift) % size] = file.pairs("OFDM_PILOT_SC_VALS", len(listed))
            # Agora lists every subcarrier as both, and sends data on all.
            data[(carriers + shift) % size], tones[(carriers + shift) % size] = 1, 0
            return tones, data
    raise file.misfit("OFDM_DATA_SC or OFDM_PILOT_SC names subcarriers on which the pilot symbol is zero")


def _senders(file: TraceFile, count: int, slot: int) -> list[int]:
    """Return the users who send in an uplink slot. The users of one radio share its schedule."""
    if not file.has("CL_FRAME_SCHED"):
        return [*range(count)]
    radios = file.texts("CL_FRAME_SCHED")
    return [k for k in range(count) if radios[k * len(radios) // count][slot : slot + 1] == "U"]


def _member(group: Any, key: str) -> Any:
    """Follow no link, as it may lead out of the file."""
    return group[key] if isinstance(group.get(key, getlink=True), need("h5py").HardLink) else None
