"""Transport blocks as a pcap file, for Wireshark's MAC-NR dissector.

Each packet is an exported PDU that names the heuristic mac_nr_udp. Unlike UDP, it may be of any size.
"""

import struct
from pathlib import Path
from typing import NamedTuple

from adaf.captures.outputs import check_output, writing

_UPPER_PDU, _LONGEST_PACKET = 252, 1 << 18
_FILE_HEADER = struct.pack("<IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, _LONGEST_PACKET, _UPPER_PDU)
_HEURISTIC_TAG = 13
_EXPORT = struct.pack(">HH12s4x", _HEURISTIC_TAG, 12, b"mac_nr_udp") + b"mac-nr"
# The context of packet-mac-nr.h: three fixed fields, and then tagged ones.
_TDD, _UPLINK, _C_RNTI = 2, 0, 3
_PAYLOAD, _RNTI, _UE, _HARQ, _FRAME_AND_SLOT = 1, 2, 3, 6, 7
_CONTEXT = struct.Struct(">3B BH BH BB BHH B")
_FRAMES = 1024


class Block(NamedTuple):
    seconds: float
    frame: int
    slot_number: int
    rnti: int
    harq_process: int
    data: bytes


def check_pcap(path: Path, force: bool) -> None:
    """A FIFO is written to as it is, for a Wireshark that follows a live run."""
    if not path.is_fifo():
        check_output(path, (), force)


class PcapWriter:
    """Writes in place, so that the file is valid after each `flush`, however the run ends."""

    def __init__(self, path: Path) -> None:
        self._path = path
        with writing(path):
            self._file = path.open("wb")
            self._file.write(_FILE_HEADER)
            self._file.flush()

    def add(self, block: Block) -> None:
        # Wireshark reassembles RLC for each UE id, and the RNTI is all that tells UEs apart here.
        context = _CONTEXT.pack(
            *(_TDD, _UPLINK, _C_RNTI, _RNTI, block.rnti, _UE, block.rnti, _HARQ, block.harq_process),
            *(_FRAME_AND_SLOT, block.frame % _FRAMES, block.slot_number, _PAYLOAD),
        )
        size = len(_EXPORT) + len(context) + len(block.data)
        record = struct.pack("<4I", *divmod(max(round(block.seconds * 1e6), 0), 10**6), size, size)
        with writing(self._path):
            self._file.write(record + _EXPORT + context + block.data)

    def flush(self) -> None:
        with writing(self._path):
            self._file.flush()

    def close(self) -> None:
        with writing(self._path):
            self._file.close()
