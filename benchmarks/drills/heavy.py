"""The heaviest requests that the default limits admit, of every kind that was found.

Each is a function that stores what it needs through a client, and returns the request unsent. Most of the
samples fit no cell or grant, since the receiver then tries everything that it has.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from adaf import Scenario, simulate, simulate_pusch
from adaf.nr import Carrier, Grant
from adaf.store.wire import cell_to_wire
from adaf_client import calls

WIDE = Carrier(subcarrier_spacing_hz=30e3, fft_size=4096, num_prb=273)
_BAND = {"num_subcarriers": 2048, "cp_length": 144, "active_subcarriers": range(-600, 600)}
_5G = Scenario(aoa_deg=np.linspace(30, 150, 16), num_antennas=64, num_taps=64, **_BAND)
_FIG4 = Scenario.preset("fig4")


def noise(*shape):
    return np.random.default_rng(0).standard_normal((*shape, 2), np.float32).view(np.complex64)[..., 0]


def _frame(client, scenario, blocks=2, spoil=None, call=calls.detect, angles=True, snr_db=10, **options):
    made = simulate(scenario, snr_db=snr_db, num_blocks=min(blocks, 50))
    cell = cell_to_wire(made.cell)
    for name in {"num_taps", "cp_length"} & {*options}:
        setattr(cell, name, options.pop(name))
    for user in cell.users if not angles else ():
        user.aoa_deg = user.angular_spread_deg = None
    client.put_cell("heavy", cell)
    frame = np.concatenate(
        [made.frame, np.resize(made.frame[1:], (max(blocks - 50, 0), *made.frame.shape[1:]))]
    )
    return call("heavy", frame if spoil is None else spoil(frame), **options)


def _noise_like(frame):
    return noise(*frame.shape)


def _noisy_data(frame):
    return np.concatenate([frame[:1], noise(*frame[1:].shape)])


def _late(frame):
    return np.roll(frame, 100, axis=1)


def _stream(frame):
    return noise(frame.size // frame.shape[2], frame.shape[2])


def _train(cell_id, frame):
    return calls.train(cell_id, training_block=frame[0])


def _predict(cell_id, _):
    return calls.predict(cell_id, 10)


def _batch(cell_id, frame):
    return calls.estimate_batch(cell_id, [frame[0]] * 1024)


def _crowd(users, antennas, subcarriers, taps, **more):
    angles = np.linspace(20, 160, users)
    return Scenario(aoa_deg=angles, num_antennas=antennas, num_subcarriers=subcarriers, num_taps=taps, **more)


def _grants(count, **fields):
    return [
        Grant(user_id=f"u{k}", rnti=1 + k, **{"mcs_index": 20} | {n: f(k) for n, f in fields.items()})
        for k in range(count)
    ]


def _stacked(count, prbs=273):
    return _grants(
        count,
        num_prb=lambda _: prbs,
        dmrs_length=lambda _: 2,
        dmrs_ports=lambda k: [k % 8],
        dmrs_scrambling_id=lambda k: k // 8,
    )


def _side_by_side(count):
    return _grants(count, first_prb=lambda k: 273 // count * k, num_prb=lambda _: 273 // count)


def _slot(_, grants, antennas, snr_db=None, slots=1, cfo=0.4, inspect=False, **options):
    if snr_db is None:
        samples = noise(antennas, slots * WIDE.num_samples)
    else:
        samples = simulate_pusch(WIDE, grants, num_antennas=antennas, snr_db=snr_db, max_cfo=cfo).samples
    if inspect:
        return calls.inspect({"carrier": WIDE, "users": grants}, samples)
    everything = dict.fromkeys(("include_llrs", "include_equalized", "include_soft_buffer"), True)
    return calls.pusch(samples, WIDE, grants, **everything, **options)


def _simulation(_, **options):
    return calls.simulate("fig4", **options)


def _slot_simulation(_, grants, **scenario):
    return calls.simulate_pusch(carrier=WIDE, users=grants, scenario=scenario)


def frame(scenario, *arguments, **options):
    return lambda client: _frame(client, scenario, *arguments, **options)


def slot(grants, *arguments, **options):
    return lambda client: _slot(client, grants, *arguments, **options)


HEAVY = {
    "5G frame": frame(_5G, 14, include_llrs=True, include_equalized=True),
    "5G frame, adaf": frame(_5G, 14, method="adaf"),
    "5G frame, late": frame(_5G, 3, _late),
    "5G frame, no angles, noise": frame(_5G, 3, _noise_like, angles=False),
    "5G frame, data of noise": frame(_5G, 14, _noisy_data),
    "5G frame, delays unstated": frame(replace(_5G, num_taps=None, delay_spread=20), 14, angles=False),
    "5G frame, every delay filled": frame(
        replace(_5G, num_taps=240, cp_length=240),
        2,
        lambda frame: np.roll(frame, -50, 1),
        num_taps=None,
        cp_length=144,
    ),
    "5G frame, wide search": frame(_5G, 2, _noise_like, max_cfo=4),
    "5G frame, inspected": frame(_5G, 14, call=calls.inspect),
    "5G frame, training": frame(_5G, 1, call=_train, angles=False),
    "5G stream, start sought": frame(_5G, 30, _stream, start="auto"),
    "long frame": frame(_FIG4, 1000, include_llrs=True),
    "long frame, data of noise": frame(_crowd(4, 8, 64, 4), 10_000, _noisy_data),
    "moving users": frame(_crowd(4, 8, 1024, 16, speed_kmh=250), 50, snr_db=25),
    "128 users, 32 antennas": frame(_crowd(128, 32, 256, 1), 3),
    "64 users of 64 taps": frame(_crowd(64, 32, 512, 64, cp_length=64), 2),
    "16 users of 256 taps": frame(_crowd(16, 32, 512, 256, cp_length=256), 2),
    "256 users, noise": frame(_crowd(256, 64, 128, 1), 2, _noise_like),
    "1024 antennas": frame(_crowd(9, 1024, 64, 10), 2, angles=False),
    "1024 antennas, predicted": frame(_crowd(9, 1024, 64, 10), 1, call=_predict),
    "32768 subcarriers": frame(_crowd(2, 8, 32768, 256, cp_length=256), 2, _noise_like),
    "widest search": frame(_FIG4, 2, _noise_like, max_cfo=32),
    "rival": frame(_crowd(16, 64, 1024, 32, cp_length=32), 2, method="rmce-iic"),
    "batch of noise": frame(_crowd(9, 64, 64, 4), 1, _noise_like, call=_batch),
    "simulation": partial(_simulation, num_blocks=1500, scenario={"speed_kmh": 500}, include_stream=True),
    "slot, 20 grants": slot(_side_by_side(20), 4, 25),
    "slot, 256 grants, noise": slot(_side_by_side(256), 4),
    "slot, 1 antenna, faint": slot(_stacked(1), 1, 10),
    "slot, 16 layers": slot(_stacked(16), 64, 10),
    "slot, 16 layers, noise": slot(_stacked(16), 64),
    "slot, 32 layers, 4 antennas": slot(_stacked(32), 4, 20),
    "slot, 128 layers": slot(_stacked(128, 100), 16, 20),
    "slot, 256 antennas": slot(_stacked(2), 256),
    "slot, wide search": slot(_stacked(4), 8, 5, max_cfo=32),
    "slot, start sought": slot(_stacked(4), 4, slots=30, start="auto", max_cfo=4),
    "slot, inspected": slot(_stacked(4), 32, 15, inspect=True),
    "slot, simulated": partial(_slot_simulation, grants=_stacked(16), num_antennas=64, speed_kmh=250),
}
