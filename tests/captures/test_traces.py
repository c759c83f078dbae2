"""Traces as RENEW's Sounder lays them out, made here sample by sample."""

import h5py
import numpy as np
import pytest

from tests.captures.helpers import replies

CFO, PAD, SYMBOLS = np.array([0.011, -0.023]), 60, 4
SCHEDULES = ["BGPPGGUU", "GGPGGGUU", "GGGPGGGU"]
USED, TONES = np.r_[-26:0, 1:27], np.array([-21, -7, 7, 21])
DATA = np.setdiff1d(USED, TONES)


def pairs(values):
    return np.ascontiguousarray(values, complex).view(float)


def write_trace(origin=32, parts=(slice(0, 8),), **changes):
    """Write three frames, of which the second was lost, and return what each user sent in all of them."""
    rng, length = np.random.default_rng(1), 2 * PAD + 80 * SYMBOLS
    pilot = np.zeros(64, complex)
    pilot[USED] = rng.choice([-1, 1], 52)
    stream, sent = np.zeros((8, 8 * length), complex), []
    for cfo, schedule in zip(CFO, SCHEDULES[1:], strict=True):
        grid = np.zeros((8, SYMBOLS, 64), complex)
        grid[schedule.index("P")] = pilot
        sent.append(np.exp(0.5j * np.pi * (rng.integers(4, size=(schedule.count("U"), SYMBOLS, 48)) + 0.5)))
        grid[-len(sent[-1]) :, :, DATA], grid[-len(sent[-1]) :, :, TONES] = sent[-1], [1, 1, -1, 1]
        bodies = np.fft.ifft(grid, norm="ortho")
        signal = np.pad(np.dstack([bodies[..., -16:], bodies]).reshape(8, -1), [(0, 0), (PAD, PAD)]).ravel()
        taps = rng.normal(size=(8, 6)).view(complex) * [1, 0.5, 0.2]
        echoed = [np.convolve(signal, each)[: len(signal)] for each in taps]
        stream += echoed * np.exp(2j * np.pi * cfo * np.arange(len(signal)) / 64)
    slots = np.zeros((9, 1, 8, 8, 2 * length))
    for frame, late in ((0, 21), (2, -33)):
        noisy = pairs(np.roll(stream, late, axis=1)) + 0.05 * rng.normal(size=(8, 16 * length))
        slots[frame, 0] = 2000 * noisy.reshape(8, 8, -1).swapaxes(0, 1)
    attributes = {
        "RATE": [5e6],
        "FFT_SIZE": [64],
        "CP_LEN": [16],
        "PREFIX_LEN": [PAD],
        "POSTFIX_LEN": [PAD],
        "SLOT_SAMP_LEN": [length],
        "BS_FRAME_SCHED": SCHEDULES[:1],
        "CL_FRAME_SCHED": SCHEDULES[1:],
        "CL_NUM": [2],
        "CL_MODULATION": ["QPSK"],
        "OFDM_PILOT": pairs(np.fft.ifft(pilot)),
        "OFDM_PILOT_F": pairs(np.fft.fftshift(pilot)),
        "OFDM_DATA_SC": (DATA + origin) % 64,
        "OFDM_PILOT_SC": (TONES + origin) % 64,
        "OFDM_PILOT_SC_VALS": pairs([1, 1, -1, 1]),
    } | changes
    for part in parts:
        with h5py.File(f"t_{part.stop}_.hdf5", "w") as file:
            file["Data/Pilot_Samples"] = slots[:, :, 2:4, part].astype(">i2")
            file["Data/UplinkData"] = slots[:, :, 6:8, part].astype(">i2")
            file["Data"].attrs.update({key: value for key, value in attributes.items() if value is not None})
            file["Data"].attrs["ANT_OFFSET"] = [part.start]
    np.savez("sent", symbols_0=sent[0], symbols_1=sent[1])


@pytest.mark.parametrize(
    "form",
    [
        {},
        {
            "origin": 0,
            "OFDM_PILOT": None,
            "SLOT_SAMP_LEN": None,
            "SYMBOL_LEN": [440],
            "parts": [slice(0, 3), slice(3, 8)],
        },
    ],
    ids=["new", "old, split"],
)
def test_a_trace_describes_its_cell(form, adaf):
    write_trace(**form)
    first, lost, last = replies(adaf("detect", "t_*.hdf5", "--sent", "sent.npz", "--json"))
    assert lost["users"][0]["status"] == "pilots_not_found"
    assert [first["start"], last["start"]] == pytest.approx([PAD + 21, PAD - 33], abs=4)
    for reply in (first, last):
        assert [(user["bits_sent"], user["bit_errors"]) for user in reply["users"]] == [(768, 0), (384, 0)]
        assert [user["cfo_hz"] for user in reply["users"]] == pytest.approx(CFO * 5e6 / 64, abs=40)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"CP_LEN": None}, "has no attribute CP_LEN"),
        ({"OFDM_PILOT": None, "OFDM_PILOT_F": None}, "has no attribute OFDM_PILOT_F"),
        ({"FFT_SIZE": ["large"]}, "the attribute FFT_SIZE of t_8_.hdf5 is 'large'"),
        ({"CL_NUM": [3]}, "2 pilot slot(s); expected one for each of CL_NUM, 3"),
        ({"CP_LEN": [15]}, "SLOT_SAMP_LEN is 440"),
        ({"CL_MODULATION": ["8PSK"]}, "CL_MODULATION"),
        ({"BS_FRAME_SCHED": ["PPU"]}, "UplinkData has 2 slot(s)"),
    ],
)
def test_an_attribute_that_is_missing_or_wrong_is_named(changes, message, refusal):
    write_trace(**changes)
    assert message in refusal("t_8_.hdf5", cell=None)


@pytest.mark.parametrize("frames", [None, 0, 9], ids=["left out", "empty", "never written"])
def test_a_trace_without_uplink_says_so(frames, adaf):
    write_trace()
    with h5py.File("t_8_.hdf5", "a") as file:
        shape = file["Data"].pop("UplinkData").shape
        if frames is not None:
            file.create_dataset("Data/UplinkData", (frames, *shape[1:]), "i2")
    (reply,) = replies(adaf("detect", "t_8_.hdf5", "--max-frames", 1, "--json"))
    assert reply["warnings"][0]["code"] == "no_uplink"
    assert [user["status"] for user in reply["users"]] == ["ok", "ok"]


def test_other_files_need_a_cell_and_only_agora_keeps_what_was_sent(made, refusal):
    np.save("x", made.frame)
    assert "give --cell" in refusal("x.npy", cell=None)
    write_trace()
    assert "no data set Data/TxUplink" in refusal("t_8_.hdf5", "--sent", "t_8_.hdf5", cell=None)
