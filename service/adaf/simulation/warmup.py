"""Compiles or loads the kernels, by taking small frames of every kind through the receiver."""

from collections.abc import Callable
from dataclasses import replace

from adaf.nr import Carrier, Grant, decode_pusch
from adaf.nr.coding.uci_format import Uci
from adaf.phy.methods import METHODS
from adaf.phy.receiver import Receiver
from adaf.simulation.pusch import simulate_pusch
from adaf.simulation.scenario import Scenario
from adaf.simulation.simulator import simulate

_SMALL = Scenario(aoa_deg=(60, 110), num_antennas=16, num_subcarriers=32, num_taps=3)


def warm_kernels(ready: Callable[[], object] | None = None) -> None:
    """`ready` is called once the default method can estimate an ordinary frame."""
    made = simulate(_SMALL, snr_db=20, num_blocks=3)
    receiver = Receiver(made.cell)
    receiver.estimate(made.frame[0])
    if ready:
        ready()
    receiver.detect(made.frame, include_llrs=True)
    _slots()
    for method in METHODS:
        receiver.detect(made.frame, method=method, max_cfo=2, ignore_antennas=[3])
    users = [replace(user, aoa_deg=None, angular_spread_deg=None) for user in made.cell.users]
    Receiver(replace(made.cell, users=users)).detect(made.frame, include_equalized=True)
    _hard_frames()


def _slots() -> None:
    carrier = Carrier(subcarrier_spacing_hz=30e3, fft_size=128, num_prb=4)
    for precoded in (False, True):
        grant = Grant(user_id="a", rnti=1, num_prb=4, mcs_index=9, transform_precoding=precoded)
        other = replace(grant, user_id="b", rnti=2, dmrs_ports=[1], uci=Uci(harq_ack_bits=2, csi1_bits=20))
        slot = simulate_pusch(carrier, [grant, other], num_antennas=4, snr_db=15, cfo=(0.3, -0.3))
        decode_pusch(slot.samples, carrier, [grant, other], start="auto", include_llrs=True)
        # A block that fails goes through every later stage, and leaves a soft buffer to combine.
        wrong = replace(grant, rnti=3)
        failed = decode_pusch(slot.samples, carrier, [wrong, other], include_soft_buffer=True).users[0]
        again = replace(wrong, new_data=False, soft_buffer=failed.soft_buffer)
        decode_pusch(slot.samples, carrier, [again, other], include_equalized=True)


def _hard_frames() -> None:
    for scenario, blocks in (
        (replace(_SMALL, aoa_deg=(50, 75, 100, 125), num_antennas=4, num_subcarriers=64), 6),
        (replace(_SMALL, aoa_deg=(90,), num_antennas=1, num_taps=1, modulation="qpsk"), 2),
        (replace(_SMALL, num_antennas=256, speed_kmh=120), 6),
        (replace(_SMALL, num_taps=None, active_subcarriers=range(-12, 12), phase_noise_deg=3), 50),
    ):
        made = simulate(scenario, snr_db=25, num_blocks=blocks)
        Receiver(made.cell).detect(made.frame, include_llrs=True)
