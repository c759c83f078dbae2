"""The parts of decode_pusch around the receiver: samples to a frame, grants to a cell, and LLRs to blocks."""

from dataclasses import replace

import numpy as np
import pytest

from adaf import Cell, Detection, InputError, User, qpsk_pilot
from adaf.nr import decode_pusch, receiver, transmit
from adaf.nr.cell import layer_ids, slot_cell
from adaf.nr.samples import as_stream, cut_slot, find_slot, window_advance
from adaf.phy.detection.detector import Detected
from adaf.phy.errors import Notice
from adaf.phy.frame.qam import modulate
from adaf.phy.frame.users import Training
from adaf.phy.results import UserDetection
from tests.nr.slots import CASES, carrier_with, grant_with, noise, random_block, random_slot, reference_slot

CARRIER = carrier_with()
SILENCE = np.zeros((2, CARRIER.num_samples), np.complex64)


def perfect_layers(carrier, grant, block):
    """What a receiver would report with no noise."""
    bits = transmit(carrier, grant, block).coded_bits.reshape(
        -1, grant.num_layers, grant.coding.bits_per_symbol
    )
    return [
        UserDetection(
            name,
            "ok",
            cfo=0.1,
            cfo_std=0.01,
            llrs=(9 * (1 - 2.0 * own.ravel())).astype(np.float32),
            equalized=modulate(own.ravel(), grant.modulation),
        )
        for name, own in zip(layer_ids(grant), bits.swapaxes(0, 1), strict=True)
    ]


def stored_cell(*users, num_antennas=2):
    return Cell(num_antennas=num_antennas, num_subcarriers=64, cp_length=8, antenna_spacing=0.4, users=users)


@pytest.mark.parametrize("seed", range(40))
def test_the_cell_describes_the_cut_frame(seed):
    carrier, grant = random_slot(seed)
    block = random_block(grant)
    sent = transmit(carrier, grant, block)
    cell = slot_cell(carrier, [grant], grant.num_layers)
    frame = cut_slot(as_stream(np.pad(sent.samples, ((0, 0), (7, 3))), None), carrier, 7)
    on_time = np.roll(frame, -window_advance(carrier), axis=1)
    heard = np.fft.fft(on_time, axis=1, norm="ortho")[:, cell.bins].transpose(2, 0, 1)
    assert np.array_equal(cell.grid.starts, carrier.symbol_starts - carrier.symbol_starts[0])
    np.testing.assert_allclose(heard * ~cell.grid.data, cell.grid.pilots, atol=1e-5)
    layers = perfect_layers(carrier, grant, block)
    for user, grid, mask, layer in zip(cell.users, heard, cell.grid.data, layers, strict=True):
        data = grid[mask]
        if user.transform_precoding:
            data = np.fft.ifft(data.reshape(-1, mask.sum(axis=1).max()), norm="ortho").ravel()
        np.testing.assert_allclose(data, layer.equalized, atol=1e-5)
    known = slot_cell(carrier, [grant], grant.num_layers, decoded={"ue": block})
    np.testing.assert_allclose(heard, known.grid.pilots, atol=1e-5)
    assert not known.grid.data.any()


@pytest.mark.parametrize("seed", range(40))
def test_llrs_become_the_block(seed):
    carrier, grant = random_slot(seed)
    block = random_block(grant)
    layers, bits = perfect_layers(carrier, grant, block), transmit(carrier, grant, block).coded_bits
    user = receiver.decode_layers(carrier, grant, layers)
    assert user.crc_ok
    assert np.array_equal(user.transport_block, block)
    assert np.array_equal(user.llrs < 0, bits)
    assert np.array_equal(user.equalized, modulate(bits, grant.modulation))
    wrong = receiver.decode_layers(carrier, replace(grant, rnti=grant.rnti ^ 1), layers)
    assert (wrong.status, wrong.crc_ok, wrong.transport_block) == ("ok", False, None)


def test_the_layers_figures_are_combined():
    grant = grant_with(dmrs_ports=[0, 1])
    one, other = perfect_layers(CARRIER, grant, random_block(grant))
    layers = [
        replace(one, cfo=0.10, cfo_std=0.01, delay=3.0, sinr_db=10.0, evm=0.1),
        replace(other, cfo=0.15, cfo_std=0.02, delay=5.0, sinr_db=20.0, evm=0.7),
    ]
    user = receiver.decode_layers(CARRIER, grant, layers)
    assert (user.cfo, user.cfo_hz, user.cfo_std) == pytest.approx((0.11, 3300, 12500**-0.5))
    assert (user.delay, user.sinr_db, user.evm) == pytest.approx((2, -10 * np.log10(0.055), 0.5))


@pytest.mark.parametrize(("mcs_index", "status"), [(0, "ok"), (28, "not_detected")])
def test_a_lost_layer_is_an_erasure(mcs_index, status):
    grant = grant_with(dmrs_ports=[0, 1], mcs_index=mcs_index)
    one, other = perfect_layers(CARRIER, grant, random_block(grant))
    user = receiver.decode_layers(CARRIER, grant, [one, UserDetection(other.user_id, "not_detected")])
    assert (user.status, user.crc_ok, user.cfo is not None) == (status, status == "ok", status == "ok")


def test_users_that_pass_become_pilots_while_that_helps(monkeypatch):
    grants = [grant_with(user_id=name, dmrs_ports=[port]) for port, name in enumerate("abcd")]
    layers = [perfect_layers(CARRIER, grant, random_block(grant, k))[0] for k, grant in enumerate(grants)]
    needs, passes = {"a": "b", "b": "c", "c": "", "d": "?"}, []

    def detect(self, *_):
        """Hear a user only once the one that hides it is known."""
        passes.append("".join(user.user_id for user in self.cell.users if not user.data_mask.any()))
        users = [x if needs[x.user_id] in passes[-1] else replace(x, llrs=0 * x.llrs) for x in layers]
        return Detection("joint", tuple(users), (Notice("clipping", "clipped"),)), Detected()

    monkeypatch.setattr(receiver.Receiver, "_detect", detect)
    result = decode_pusch(SILENCE, CARRIER, grants)
    assert passes == ["", "c", "bc", "abc"]
    assert [(user.user_id, user.crc_ok) for user in result.users] == [*zip("abcd", [1, 1, 1, 0], strict=True)]
    assert all(user.llrs is None for user in result.users)
    assert len(result.warnings) == 1


def test_a_stored_cell_gives_every_layer_its_users_angles():
    training = Training(np.eye(2, dtype=np.complex64), 1.0)
    stored = stored_cell(User("ue", qpsk_pilot(64, 0), aoa_deg=50, angular_spread_deg=4, training=training))
    grants = [grant_with(dmrs_ports=[0, 1]), grant_with(user_id="new", dmrs_ports=[2])]
    cell = slot_cell(CARRIER, grants, 2, stored)
    assert [(user.sector, user.training) for user in cell.users] == [((50, 4), training)] * 2 + [(None, None)]
    assert cell.antenna_spacing == 0.4


def test_grants_that_nothing_tells_apart_are_refused():
    grants = [
        grant_with(user_id=name, dmrs_ports=ports)
        for name, ports in zip("abc", [[2], [0, 1], [1]], strict=True)
    ]
    with pytest.raises(
        InputError, match=r"users 'b' and 'c' .* port 1.* dmrs_ports.* dmrs_n_scid"
    ) as refusal:
        decode_pusch(SILENCE, CARRIER, grants)
    assert refusal.value.code == "identical_pilots"
    sectors = stored_cell(User("b", qpsk_pilot(64, 0), aoa_deg=50), User("c", qpsk_pilot(64, 1), aoa_deg=120))
    assert slot_cell(CARRIER, grants, 2, sectors).lookalikes == [(2, 3)]
    assert not slot_cell(CARRIER, [*grants[:2], replace(grants[2], dmrs_n_scid=1)], 2).lookalikes


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"samples": SILENCE[:, 1:]}, "samples has 3839 samples per antenna; expected a whole slot of 3840"),
        ({"samples": SILENCE.real}, "samples holds float32"),
        ({"samples": SILENCE[None]}, "samples has shape"),
        ({"samples": SILENCE[:0]}, "samples has shape"),
        ({"start": 1}, "start is 1"),
        ({"start": "first"}, "start"),
        ({"max_cfo": -1, "start": "auto"}, "max_cfo"),
        ({"cell": stored_cell(num_antennas=4)}, "4 antennas"),
        ({"grants": []}, "0 grants"),
        ({"grants": [grant_with()] * 2}, "'ue' twice"),
        ({"grants": [grant_with(num_prb=13)]}, "num_prb of user 'ue'"),
    ],
)
def test_bad_calls_are_refused(changes, message):
    with pytest.raises(InputError, match=message):
        decode_pusch(**{"samples": SILENCE, "carrier": CARRIER, "grants": [grant_with()], **changes})


@pytest.mark.parametrize("letter", CASES)
def test_the_reference_slots_are_found_in_noise(reference_data, letter):
    folder, carrier, grants = reference_slot(reference_data, letter)
    stream = noise(np.random.default_rng(0), (10000, 32), np.load(folder / "truth.npz")["noise_variance"])
    stream[1500 : 1500 + 7680] = np.load(folder / "samples.npy").T
    # The users of case f are up to 16 samples late.
    assert 1498 <= find_slot(stream, carrier, grants, 0.5)[0] <= (1516 if letter == "f" else 1503)


@pytest.mark.parametrize("precoded", [False, True])
@pytest.mark.parametrize("positions", [0, 1, 3])
def test_the_first_slot_of_a_narrow_user_is_found_on_one_antenna(precoded, positions):
    grant = grant_with(num_prb=3, transform_precoding=precoded, dmrs_additional_position=positions)
    slots = [transmit(CARRIER, grant, random_block(grant, seed)).samples[0] for seed in range(3)]
    stream = np.pad(np.concatenate(slots), (2000, 50))
    stream *= np.exp(2j * np.pi * 0.4 * np.arange(len(stream)) / 256)
    stream += noise(np.random.default_rng(0), stream.shape, 0.1)
    assert 1995 <= find_slot(as_stream(stream, None), CARRIER, [grant], 0.5)[0] <= 2001
