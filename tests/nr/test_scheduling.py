"""Whole slots as a scheduler grants them: several users, with UCI, hopping and retransmissions."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from adaf import InputError, simulate_pusch
from adaf.nr import UplinkReceiver, codeword, decode_pusch, transmit
from tests.nr.codewords import random_bits, scheduled, wrong_fields
from tests.nr.slots import carrier_with, grant_with, noise, random_slot


def random_cell(seed):
    """Return a carrier of three bands, and grants of which one or two lie in each, and may hop within it."""
    rng = np.random.default_rng(seed)
    carrier, grants = replace(random_slot(seed)[0], num_prb=30, fft_size=512), []
    for band in range(3):
        drawn = random_slot(rng.integers(1 << 30))[1]
        grant = replace(drawn, user_id=f"u{band}", rnti=band + 1, first_prb=10 * band + drawn.first_prb)
        grants.append(scheduled(grant, rng, 10 * band + 10 - drawn.num_prb - drawn.first_prb))
        ports = [port ^ 1 for port in grant.dmrs_ports]
        if grant.num_layers == 1 and grant.num_prb > 3:
            twin = replace(grants[-1], user_id=f"v{band}", rnti=band + 4, dmrs_ports=ports)
            grants.append(twin)
    return carrier, grants


@pytest.mark.parametrize("seed", range(25))
def test_random_grants_of_several_users_decode_and_so_do_their_retransmissions(seed):
    carrier, grants = random_cell(seed)
    receiver, blocks = UplinkReceiver(carrier), None
    for slot in range(2):
        options = {"num_antennas": 16, "snr_db": 30, "max_cfo": 0.02, "delay_spread": 1, "seed": seed + slot}
        made = simulate_pusch(carrier.after(slot), grants, transport_blocks=blocks, **options)
        result = receiver.decode(made.samples, grants)
        for user, sent in zip(result.users, made.truth.users, strict=True):
            bits = {name: own for name, own in vars(sent).items() if np.size(own)}
            assert not wrong_fields(user, bits), (slot, user.user_id)
        blocks = {sent.user_id: sent.transport_block for sent in made.truth.users}
        grants = [replace(grant, new_data=False, redundancy_version=1 + seed % 3) for grant in grants]


@pytest.mark.parametrize(("versions", "gain_db"), [((0, 2), 2.5), ((0, 2, 3, 1), 5)])
def test_transmissions_combine_below_the_snr_that_one_needs_even_with_a_known_channel(versions, gain_db):
    carrier, first, rng = carrier_with(), grant_with(mcs_index=14), np.random.default_rng(0)
    variance = 10 ** ((gain_db - codeword.required_sinr_db(first)) / 10)
    for _ in range(5):
        bits, buffer = random_bits(first, rng), None
        for version in versions:
            grant = replace(first, redundancy_version=version, soft_buffer=buffer)
            sent = transmit(carrier, grant, **bits).samples
            samples = sent + noise(rng, sent.shape, variance)
            (user,) = decode_pusch(samples, carrier, [grant], include_soft_buffer=True, diagnose=False).users
            if (buffer := user.soft_buffer) is None:
                break
        assert version != 0
        assert not wrong_fields(user, bits)


def test_noise_alone_gives_no_harq_ack():
    carrier, rng = carrier_with(), np.random.default_rng(0)
    grants = [
        grant_with(user_id=f"u{bits}", first_prb=3 * k, num_prb=3, uci={"harq_ack_bits": bits})
        for k, bits in enumerate((1, 2, 5, 12))
    ]
    slots = (noise(rng, (2, carrier.num_samples), 1) for _ in range(50))
    users = [user for slot in slots for user in decode_pusch(slot, carrier, grants, diagnose=False).users]
    assert sum(user.harq_ack is not None for user in users) <= 2


def test_a_second_hop_must_fit_the_carrier():
    with pytest.raises(InputError, match="second_hop_prb and num_prb of user 'ue'"):
        simulate_pusch(carrier_with(), [grant_with(num_prb=6, second_hop_prb=7)])


def test_the_manuals_examples_run(capsys):
    page = (Path(__file__).parents[2] / "docs/nr.md").read_text("utf-8")
    examples = [code for code in re.findall(r"```python\n(.*?)```", page, re.S) if "adaf_client" not in code]
    exec("".join(examples), {})
    plain, uci, *versions = capsys.readouterr().out.splitlines()
    assert (plain[:4], plain[-4:], uci[:5], versions) == ("True", "True", "[1 0]", ["False", "True"])
