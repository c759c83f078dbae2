"""The cost of a slot on `/pusch/stream`, over that of `UplinkReceiver` on the same slots: 20 MHz, 4 antennas.

Rounds of the two take turns. CPU time is that of all threads of the server, and of the SDK.
"""

import statistics
import time
from dataclasses import replace

import click
import psutil

from adaf import simulate_pusch
from adaf.api.launch import local_server
from adaf.nr import Carrier, Grant, UplinkReceiver
from adaf.phy.numerics.runtime import prepare_process
from adaf_client import Client
from benchmarks.drills.common import cpu_seconds, report, wait_until_warm

CARRIER = Carrier(subcarrier_spacing_hz=30e3, fft_size=1024, num_prb=51)
GRANTS = [Grant(user_id="ue", rnti=17, num_prb=51, mcs_index=20)]


def slots_of_a_frame():
    for number in range(CARRIER.slots_per_frame):
        carrier = replace(CARRIER, slot_number=number)
        made = simulate_pusch(
            carrier, GRANTS, num_antennas=4, snr_db=20, cfo=[0.005], delay_spread=1, seed=number
        )
        yield {"samples": made.samples, "carrier": carrier, "users": GRANTS}


def timed(results, server):
    """Return the milliseconds a slot: on the clock, of this process's CPU, and of the server's."""

    def now():
        return time.perf_counter(), time.process_time(), cpu_seconds(server)

    before = now()
    passed = [result.users[0].crc_ok for result in results]
    spent = [1000 * (end - start) / len(passed) for start, end in zip(before, now(), strict=True)]
    assert statistics.mean(passed) > 0.9
    return spent


@click.command(help=__doc__)
@click.option("--frames", default=50, show_default=True, help="Of 20 slots, in each round.")
@click.option("--rounds", default=5, show_default=True)
def main(frames, rounds):
    prepare_process()
    slots, receiver, rows = [*slots_of_a_frame()] * frames, UplinkReceiver(CARRIER), []

    def decode(slot):
        return receiver.decode(slot["samples"], GRANTS, slot_number=slot["carrier"].slot_number)

    with local_server() as server, Client(server.url) as client, client.pusch_stream() as stream:
        wait_until_warm(server)
        process = psutil.Process(server.process.pid)
        timed([*map(decode, slots[:20]), *stream.map(slots[:20])], process)
        for _ in range(rounds):
            library = timed(map(decode, slots), process)[1]
            wall, sdk, served = timed(stream.map(slots), process)
            rows.append((library, served / library, sdk / library, wall / library))
    names = ("library_cpu_ms", "server_cpu_ratio", "sdk_cpu_ratio", "wall_ratio")
    medians = {
        name: round(statistics.median(column), 2)
        for name, column in zip(names, zip(*rows, strict=True), strict=True)
    }
    report("stream", medians)
    assert medians["server_cpu_ratio"] <= 2


if __name__ == "__main__":
    main()
