"""Frames with one trouble each, and the warnings that name it."""

from dataclasses import replace

import numpy as np

from adaf import Cell


def clipped(samples, level, turn=0.0):
    """Clip I and Q at `level` times the RMS, ahead of a mixer that turns by `turn` a sample."""
    mixer = np.exp(1j * turn * np.arange(len(samples)))[:, None]
    limit, mixed = level * samples.std(), samples * mixer
    return (np.clip(mixed.real, -limit, limit) + 1j * np.clip(mixed.imag, -limit, limit)) / mixer


def with_users(cell: Cell, **changes) -> Cell:
    """Return the cell with each named field of every user passed through its function."""
    users = [
        replace(user, **{name: change(getattr(user, name)) for name, change in changes.items()})
        for user in cell.users
    ]
    return replace(cell, users=users)


def _from(stream, at, factor):
    return stream * np.where(np.arange(len(stream)) >= at, factor, 1)[:, None]


def _interfered(cell, stream, at, rng):
    wave = np.exp(-1j * np.pi * np.cos(rng.uniform(0.5, 2.6)) * np.arange(cell.num_antennas))
    burst = rng.standard_normal((len(stream), 2)).view(complex) * 10 ** rng.uniform(0, 0.7)
    return cell, stream + _from(burst, at, 1) * wave * (np.arange(len(stream)) >= at)[:, None]


def _lost(cell, stream, at, rng):
    count = int(rng.choice([2, 3, 5, 10, 20, 37, 55, 100]))
    return cell, np.concatenate([stream[:at], stream[at + count :], stream[:count]])


def _offset(cell, stream, at, rng):
    cfo = rng.choice([-1, 1]) * rng.uniform(1.8, 6)
    return cell, stream * np.exp(2j * np.pi * cfo / cell.num_subcarriers * np.arange(len(stream)))[:, None]


def _misnamed(cell, stream, at, rng):
    others = [name for name in ("qpsk", "16qam", "64qam") if name != cell.modulation]
    return replace(cell, modulation=str(rng.choice(others))), stream


# Each trouble's warnings, and a function of the cell, the stream, a sample inside the data, and a generator.
TROUBLES = {
    "conjugated": ({"spectrum_inverted"}, lambda c, y, at, r: (c, y.conj())),
    "conjugated pilots": ({"pilots_conjugated"}, lambda c, y, at, r: (with_users(c, pilot=np.conj), y)),
    "pilots backwards": ({"pilot_order"}, lambda c, y, at, r: (with_users(c, pilot=np.flip), y)),
    "other FFT order": ({"pilot_order"}, lambda c, y, at, r: (with_users(c, pilot=np.fft.fftshift), y)),
    "late": ({"timing_offset"}, lambda c, y, at, r: (c, np.roll(y, int(r.integers(10, 25)), axis=0))),
    "CFO past max_cfo": ({"cfo_out_of_range", "pilots_shifted"}, _offset),
    "Q copies I": ({"real_samples"}, lambda c, y, at, r: (c, y.real * (1 + 1j))),
    "clipped": ({"clipping"}, lambda c, y, at, r: (c, clipped(y, r.uniform(0.2, 0.6), r.choice([0, 0.08])))),
    "DC offset": ({"dc_offset"}, lambda c, y, at, r: (c, y + y.std() * np.exp(7j * r.random(y.shape[1])))),
    "lost samples": ({"samples_lost", "timing_step"}, _lost),
    "step of gain": ({"gain_step"}, lambda c, y, at, r: (c, _from(y, at, r.choice([0.4, 0.6, 1.7, 2.5])))),
    "step of phase": (
        {"phase_step", "phase_ambiguous"},
        lambda c, y, at, r: (c, _from(y, at, np.exp(1j * r.uniform(0.6, 5.7)))),
    ),
    "interferer": ({"interference"}, _interfered),
    "wrong modulation": ({"wrong_modulation"}, _misnamed),
}
