"""`adaf pusch` on long recordings: its cost beside the library's, a lab cell's second, and GNU Radio.

Each part makes its own recording in a temporary folder, prints its figures, and fails if it misses.
"""

import json
import os
import socket
import subprocess
import sys
import time
from contextlib import chdir, contextmanager, redirect_stdout
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory

import click
import numpy as np

from adaf.captures.schedules import load_slots
from adaf.cli.main import main as adaf
from adaf.nr import decode_pusch
from adaf_client import decode_tensor

CARRIER = {"subcarrier_spacing_hz": 30e3, "fft_size": 1024, "num_prb": 51, "carrier_frequency_hz": 3.5e9}
ONE = [{"user_id": "a", "rnti": 0x4601, "num_prb": 51, "mcs_index": 20}]
TWO = [
    {"user_id": "a", "rnti": 0x4601, "num_prb": 51, "mcs_index": 14},
    {"user_id": "b", "rnti": 0x4602, "num_prb": 51, "mcs_index": 12, "dmrs_ports": [2]},
]
FLOWGRAPH = Path(__file__).parents[1] / "examples/gnuradio/to_adaf.grc"
TARGET, SLOT_MS = 1.5, 0.5
LAB = "--vary --rate 25e6 --center 3498.8e6 --clock-ppm 10 --snr-db 22"


@click.group(help=__doc__)
def main() -> None:
    pass


@contextmanager
def recording(words: str, users: list[dict]):
    with TemporaryDirectory(prefix="adaf-") as folder, chdir(folder):
        Path("cell.json").write_text(json.dumps({"carrier": CARRIER, "users": users}))
        run(f"simulate {words} --slot cell.json")
        yield


def run(words: str, printed: str = os.devnull) -> float:
    """Run a command in this process, and return its CPU seconds."""
    with open(printed, "w") as file, redirect_stdout(file):
        began = time.process_time()
        adaf(words.split(), standalone_mode=False)
        return time.process_time() - began


@main.command()
@click.option("--slots", default=400, show_default=True)
@click.option("--runs", default=7, show_default=True)
def cost(slots: int, runs: int) -> None:
    """CPU time a slot on 20 MHz, less start-up. The library has its samples in memory, and CFO hints."""
    missed = False
    for antennas in (4, 1):
        with recording(f"rx.fc32 --num-slots {slots} --antennas {antennas} --snr-db 35", ONE):
            words = f"pusch rx.fc32 --slot rx.slot.json --antennas {antennas} --jobs 1 --force"
            forms = {"summary": words, "--pcap": f"{words} --pcap rx.pcap", "--json": f"{words} --json"}
            forms["a FIFO"] = words.replace("rx.fc32", "pipe")
            os.mkfifo("pipe")
            library, times = _library(antennas, slots), {name: [] for name in ("library", *forms)}
            for _ in range(runs + 1):
                times["library"].append(library())
                for name, form in forms.items():
                    times[name].append((_fed(form) - _fed(f"{form} --max-slots 20")) / (slots - 20))
        click.echo(f"{antennas} antenna(s), where a slot lasts {SLOT_MS} ms:")
        for name, each in times.items():
            ratio = median(np.divide(each[1:], times["library"][1:]))
            click.echo(f"  {name:8} {median(each[1:]) * 1e3:.3f} ms, {ratio:.2f} times the library")
            missed |= antennas == 4 and ratio > TARGET
    if missed:
        raise click.ClickException(f"the target with four antennas is {TARGET}")


def _fed(words: str) -> float:
    if " pipe " not in words:
        return run(words)
    with subprocess.Popen(["sh", "-c", "exec cat rx.fc32 > pipe"]):
        return run(words)


def _library(antennas: int, slots: int):
    schedule = load_slots(Path("rx.slot.json"))[0]
    carriers = [schedule.carrier.after(slot) for slot in range(slots)]
    samples = np.fromfile("rx.fc32", np.complex64).reshape(slots, -1, antennas).swapaxes(1, 2).copy()
    grants = [schedule.grants[0][0].with_cfo_hint(float(np.load("rx.truth.npz")["cfo"][0]))]

    def seconds() -> float:
        began = time.process_time()
        for each, carrier in zip(samples, carriers, strict=True):
            decode_pusch(each, carrier, grants, diagnose=False)
        return (time.process_time() - began) / slots

    return seconds


@main.command()
@click.option("--slots", default=2000, show_default=True)
@click.option("--seed", default=1, show_default=True)
def lab(slots: int, seed: int) -> None:
    """Changing grants, idle slots and HARQ, at 25 MS/s, off centre, with a 10 ppm clock. Needs tshark."""
    with recording(f"rx.sigmf-meta {LAB} --num-slots {slots} --seed {seed}", TWO):
        words = "pusch rx.sigmf-meta --slot rx.slot.json --schedule rx.schedule.jsonl --start auto --json"
        seconds = run(f"{words} --jobs 1 --pcap rx.pcap", "one.jsonl")
        run(f"{words} --jobs 2", "two.jsonl")
        sent, got = _compare("one.jsonl")
        same = Path("one.jsonl").read_bytes() == Path("two.jsonl").read_bytes()
        fields = ["-Tfields", "-emac-nr.rnti", "-emac-nr.ulsch.lcid", "-e_ws.malformed"]
        command = ["tshark", "-r", "rx.pcap", "--enable-heuristic", "mac_nr_udp", *fields]
        rows = [*map(str.split, subprocess.check_output(command, text=True).splitlines())]
    shown = sum(len(row) == 2 and row[0] in ("0x4601", "0x4602") and "0x04" in row[1] for row in rows)
    click.echo(
        f"{got} of {sent} blocks in {seconds:.1f} CPU s; tshark shows {shown} with RNTI and subheaders; "
        f"two workers print the same: {same}"
    )
    if not (sent == got == shown and same):
        raise click.ClickException("expected every block, each time")


@main.command()
@click.option("--bin", "folder", type=Path, required=True, help="The folder of GNU Radio's grcc and python3.")
@click.option("--slots", default=2000, show_default=True)
@click.option("--pace", default=5e5, show_default=True, help="Samples a second that GNU Radio sends.")
@click.option("--push", is_flag=True, help="Use a PUSH sink, which waits for the receiver, in place of PUB.")
def gnuradio(folder: Path, slots: int, pace: float, push: bool) -> None:
    """Stream that recording from the example's flowgraph, over ZeroMQ on loopback."""
    with recording(f"rx.fc32 {LAB} --num-slots {slots} --seed 1", TWO), socket.socket() as spare:
        spare.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{spare.getsockname()[1]}"
        # Noise comes first, as a PUB socket sends whether or not anyone listens yet.
        with open("air.fc32", "wb") as file, open("rx.fc32", "rb") as slots_file:
            file.write(np.random.default_rng(0).normal(0, 0.05, 8 * round(pace)).astype("<f4").tobytes())
            file.writelines(iter(lambda: slots_file.read(1 << 24), b""))
            # GNU Radio throws away what is still queued when it ends.
            file.truncate(file.tell() + (1 << 30))
        Path("to_adaf.grc").write_text(FLOWGRAPH.read_text().replace("_pub_", "_push_" if push else "_pub_"))
        plain = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
        subprocess.run(
            [folder / "grcc", "-o", ".", "to_adaf.grc"], check=True, env=plain, capture_output=True
        )
        words = (
            f"pusch zmq+{address} --antennas 4 --rate 25e6 --center 3498.8e6 --slot rx.slot.json --schedule "
            "rx.schedule.jsonl --start auto --json --timeout 120"
        )
        command = [sys.executable, "-m", "adaf", *words.split()]
        with (
            open("live.jsonl", "w") as file,
            subprocess.Popen(command, stdout=file, stderr=subprocess.PIPE, text=True) as receiver,
        ):
            next(line for line in receiver.stderr if line.startswith("No samples"))
            spare.close()
            options = ["--path", "air.fc32", "--rate", str(pace), "--address", address]
            with subprocess.Popen([folder / "python3", "to_adaf.py", *options], env=plain) as sender:
                click.echo(receiver.stderr.read(), nl=False)
                sender.kill()
        sent, got = _compare("live.jsonl")
    click.echo(f"{got} of {sent} blocks")
    if got != sent:
        raise click.ClickException("expected every block; if slots were dropped, lower --pace")


def _compare(printed: str) -> tuple[int, int]:
    """Return how many blocks were sent, and how many were decoded. A wrong one fails."""
    truth = np.load("rx.truth.npz")
    rows = zip(*(truth[name] for name in ("slot", "user_id", "block", "num_bytes")), strict=True)
    sent, got = {(slot, user): block[:size].tobytes() for slot, user, block, size in rows}, set()
    for reply in map(json.loads, Path(printed).read_text().splitlines()):
        for user in filter(lambda user: user["crc_ok"], reply["users"]):
            got.add(block := np.packbits(decode_tensor(user["transport_block"])).tobytes())
            if block != sent[reply["slot"], user["user_id"]]:
                raise click.ClickException(f"slot {reply['slot']} gave a block that was not sent in it")
    return len({*sent.values()}), len(got)


if __name__ == "__main__":
    main()
