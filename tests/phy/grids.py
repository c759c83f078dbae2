"""Grids as radios send them, and random ones."""

import numpy as np

from adaf import Cell, User, qpsk_pilot, zadoff_chu_pilot

BINS = [*range(-26, 0), *range(1, 27)]
ANGLES = (55, 85, 120, 140)


def cell_of(pilots, masks, *, angles=False, **fields):
    users = [
        User(f"u{k}", pilot_grid=pilot, data_mask=mask, aoa_deg=ANGLES[k] if angles else None)
        for k, (pilot, mask) in enumerate(zip(pilots, masks, strict=True))
    ]
    usual = {"num_antennas": 16, "num_subcarriers": 64, "cp_length": 16, "active_subcarriers": BINS}
    return Cell(users=users, **usual | fields)


def blank(users, blocks):
    return np.zeros((users, blocks, len(BINS)), complex), np.zeros((users, blocks, len(BINS)), np.uint8)


def sequence(seed):
    return qpsk_pilot(len(BINS), seed)


def in_turn(**fields):
    """Each user sends one sequence twice, and then all send data with the same four tones."""
    pilots, masks = blank(2, 12)
    pilots[0, :2] = pilots[1, 2:4] = zadoff_chu_pilot(len(BINS), 7)
    masks[:, 4:] = 1
    pilots[:, 4:, 5::14], masks[:, 4:, 5::14] = 1, 0
    return cell_of(pilots, masks, prefixes=[32, 0, 32, 0, *[16] * 8], **fields)


def combs(**fields):
    """Two combs in two blocks, with data before the first."""
    pilots, masks = blank(2, 10)
    masks[:, [0, 1, 3, 4, 5, 6, 8, 9]] = 1
    for k in range(2):
        for block in (2, 7):
            pilots[k, block, k::2] = sequence(10 * k + block)[k::2]
    return cell_of(pilots, masks, **fields)


def cover_codes(**fields):
    """Two users send one sequence in two blocks, with signs that tell them apart."""
    pilots, masks = blank(2, 8)
    pilots[:, :2], masks[:, 2:] = sequence(1), 1
    pilots[1, 1] *= -1
    return cell_of(pilots, masks, **fields)


def scattered(**fields):
    """No block is free of data: each user has a tone on every sixth subcarrier, and they move."""
    pilots, masks = blank(2, 9)
    masks[:] = 1
    for block in range(9):
        for k in range(2):
            own = slice((2 * block + k) % 6, None, 6)
            pilots[k, block, own], masks[:, block, own] = sequence(20 * k + block)[own], 0
    return cell_of(pilots, masks, **fields)


def own_places(**fields):
    """Users on their own subcarriers and blocks, which overlap in part."""
    pilots, masks = blank(3, 8)
    for k, (band, blocks) in enumerate(
        [(np.s_[:30], np.s_[1:]), (np.s_[20:], np.s_[1:5]), (np.s_[:], np.s_[4:])]
    ):
        pilots[k, 0, band], masks[k, blocks, band] = sequence(k)[band], 1
    return cell_of(pilots, masks, **fields)


GRIDS = {each.__name__: each for each in (in_turn, combs, cover_codes, scattered, own_places)}


def random_grid(rng):
    """A small cell with stated taps. Each user has a block of pilots, and a random mix elsewhere."""
    users, blocks, size = rng.integers(1, 4), rng.integers(3, 6), int(rng.choice([24, 32]))
    bins = rng.permutation(np.arange(-9, 10))[:18] if rng.random() < 0.7 else np.arange(size)
    kinds = rng.choice(3, (users, blocks, len(bins)), p=[0.7, 0.15, 0.15])
    kinds[:, rng.integers(blocks)] = 1
    pilots = np.exp(2j * np.pi * rng.random(kinds.shape)) * (kinds == 1)
    return cell_of(
        pilots,
        kinds == 0,
        angles=True,
        num_antennas=int(rng.choice([4, 8])),
        num_subcarriers=size,
        cp_length=8,
        prefixes=rng.integers(4, 9, blocks).tolist(),
        active_subcarriers=bins.tolist(),
        num_taps=3,
        first_tap=int(rng.integers(-1, 2)),
        modulation="qpsk",
    )
