import hashlib
from dataclasses import replace

import numpy as np
import pytest

import adaf
from adaf import Cell, InputError, User, qpsk_pilot, zadoff_chu_pilot

ONE, OTHER = User("a", qpsk_pilot(64, 1), aoa_deg=60), User("b", qpsk_pilot(64, 2), aoa_deg=70)
CELL = Cell(num_antennas=8, num_subcarriers=64, num_taps=10, cp_length=16, users=[ONE, OTHER])
DELAYED = 2j * ONE.pilot * np.exp(-2j * np.pi * 3 * np.arange(64) / 64)


@pytest.mark.parametrize(
    ("changes", "code", "named"),
    [
        ({"users": [ONE, ONE]}, "duplicate_user", "'a'"),
        ({"users": [ONE, replace(OTHER, pilot=ONE.pilot)]}, "identical_pilots", "'b'"),
        ({"users": [ONE, replace(OTHER, pilot=DELAYED)]}, "identical_pilots", "'b'"),
        ({"users": [replace(ONE, pilot=ONE.pilot[:60])]}, "wrong_shape", "[60]"),
        ({"users": [replace(ONE, pilot=ONE.pilot * (np.arange(64) % 8 == 0))]}, "too_many_taps", "8 pilots"),
        ({"num_taps": 64}, "too_many_taps", "64"),
        ({"active_subcarriers": [*range(63), -64]}, "duplicate_subcarrier", "bin 0"),
        ({"modulation": "8psk"}, "invalid_value", "8psk"),
        ({"num_antennas": 8.5}, "invalid_value", "num_antennas"),
        ({"antenna_spacing": float("nan")}, "invalid_value", "antenna_spacing"),
    ],
)
def test_a_bad_cell_is_refused_with_its_cause(changes, code, named):
    with pytest.raises(InputError) as refusal:
        replace(CELL, **changes)
    assert refusal.value.code == code
    assert named in refusal.value.detail


@pytest.mark.parametrize(
    ("changes", "code"),
    [
        ({"pilot": np.zeros(64)}, "all_zeros"),
        ({"pilot": [np.nan] * 64}, "non_finite"),
        ({"aoa_deg": -30}, "invalid_value"),
    ],
)
def test_a_bad_user_is_refused(changes, code):
    with pytest.raises(InputError) as refusal:
        replace(ONE, **changes)
    assert refusal.value.code == code


def test_a_seeded_pilot_follows_its_documented_recipe():
    signs = [1 - 2 * (byte & 1) for byte in hashlib.shake_128(b"7").digest(10)]
    np.testing.assert_allclose(
        qpsk_pilot(5, 7) * np.sqrt(2), np.add(signs[::2], np.multiply(1j, signs[1::2])), atol=1e-6
    )


@pytest.mark.parametrize(("length", "root"), [(63, 25), (64, 7), (1201, 1200)])
def test_a_zadoff_chu_pilot_is_flat_in_time_too(length, root):
    np.testing.assert_allclose(
        np.abs(np.fft.ifft(zadoff_chu_pilot(length, root), norm="ortho")), 1, atol=1e-5
    )


def test_the_public_names_resolve():
    assert [getattr(adaf, name).__name__ for name in adaf.__all__] == adaf.__all__
