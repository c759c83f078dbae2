"""Carriers and grants: what follows from them, and what is refused."""

import json

import numpy as np
import pytest

from adaf import InputError
from adaf.nr import mcs
from tests.nr.slots import CASES, carrier_with, grant_with, reference_slot


@pytest.mark.parametrize("letter", CASES)
def test_what_follows_from_the_reference_grants(reference_data, letter):
    folder, carrier, grants = reference_slot(reference_data, letter)
    slot = json.loads((folder / "slot.json").read_text())
    assert [*carrier.prefixes] == slot["carrier"]["cyclic_prefix_lengths"]
    for grant, user in zip(grants, slot["users"], strict=True):
        assert [*grant.dmrs_symbols] == user["dmrs_symbols"]
        assert grant.coding.rate == user["target_code_rate"]
        assert grant.transport_block_size == user["transport_block_size"]
        assert grant.num_coded_bits == user["num_coded_bits"]


@pytest.mark.parametrize(
    ("spacing", "slot", "long_prefixes"),
    [
        (15e3, 3, {0: 160, 7: 160}),
        (30e3, 1, {0: 176}),
        (60e3, 1, {}),
        (60e3, 6, {0: 208}),
        (120e3, 2, {}),
        (120e3, 12, {0: 272}),
    ],
)
def test_prefixes(spacing, slot, long_prefixes):
    carrier = carrier_with(subcarrier_spacing_hz=spacing, fft_size=2048, slot_number=slot)
    assert [*carrier.prefixes] == [long_prefixes.get(symbol, 144) for symbol in range(14)]


@pytest.mark.parametrize("spacing", [15e3, 30e3, 60e3, 120e3])
def test_the_slots_fill_a_frame(spacing):
    carrier = carrier_with(subcarrier_spacing_hz=spacing, fft_size=384)
    slots = [
        carrier_with(subcarrier_spacing_hz=spacing, fft_size=384, slot_number=slot)
        for slot in range(carrier.slots_per_frame)
    ]
    assert 100 * sum(slot.num_samples for slot in slots) == carrier.sample_rate_hz


@pytest.mark.parametrize(
    ("fields", "symbols"),
    [
        ({"dmrs_additional_position": 3}, (2, 5, 8, 11)),
        ({"dmrs_additional_position": 3, "num_symbols": 11}, (2, 6, 9)),
        ({"dmrs_type_a_position": 3, "num_symbols": 7}, (3,)),
        ({"dmrs_length": 2, "num_symbols": 12}, (2, 3, 8, 9)),
        ({"mapping_type": "B", "first_symbol": 12, "num_symbols": 2}, (12,)),
        (
            {"mapping_type": "B", "first_symbol": 3, "num_symbols": 10, "dmrs_additional_position": 2},
            (3, 7, 11),
        ),
        ({"second_hop_prb": 0}, (2, 6, 7, 11)),
        ({"second_hop_prb": 0, "dmrs_type_a_position": 3}, (3, 7, 11)),
        ({"second_hop_prb": 0, "num_symbols": 9}, (2, 4, 8)),
        ({"second_hop_prb": 0, "mapping_type": "B", "first_symbol": 4, "num_symbols": 10}, (4, 8, 9, 13)),
        ({"mapping_type": "B", "first_symbol": 5, "num_symbols": 9, "dmrs_length": 2}, (5, 6, 10, 11)),
    ],
)
def test_dmrs_positions(fields, symbols):
    assert grant_with(**fields).dmrs_symbols == symbols


@pytest.mark.parametrize(
    ("table", "precoded", "count", "index", "scheme"),
    [
        ("qam64", False, 29, 17, (6, 438)),
        ("qam256", False, 28, 26, (8, 916.5)),
        ("qam64LowSE", False, 29, 15, (4, 340)),
        ("qam64", True, 28, 17, (6, 466)),
        ("qam256", True, 28, 5, (4, 378)),
        ("qam64LowSE", True, 28, 22, (4, 699)),
    ],
)
def test_mcs_tables(table, precoded, count, index, scheme):
    schemes = mcs.schemes(table, precoded)
    assert (len(schemes), sum(rate > 0 for _, rate in schemes)) == (32, count)
    assert schemes[index] == (scheme[0], scheme[1] / 1024)


def test_overhead_shrinks_the_block_and_not_the_codeword():
    plain, less = grant_with(), grant_with(x_overhead=12)
    assert less.transport_block_size == grant_with(num_symbols=13).transport_block_size
    assert less.transport_block_size < plain.transport_block_size
    assert less.num_coded_bits == plain.num_coded_bits


def test_the_largest_transport_block():
    grant = grant_with(
        num_prb=273, mcs_table="qam256", mcs_index=27, dmrs_additional_position=0, dmrs_ports=range(4)
    )
    assert (grant.transport_block_size, grant.coding.num_blocks) == (1_277_992, 152)


@pytest.mark.parametrize(
    ("fields", "named"),
    [
        ({"subcarrier_spacing_hz": 30}, "subcarrier_spacing_hz"),
        ({"subcarrier_spacing_hz": None}, "subcarrier_spacing_hz"),
        ({"fft_size": 200}, "fft_size"),
        ({"fft_size": 256.0}, "fft_size"),
        ({"num_prb": 22}, "num_prb"),
        ({"slot_number": 20}, "slot_number"),
        ({"first_common_resource_block": -1}, "first_common_resource_block"),
        ({"carrier_frequency_hz": np.nan}, "carrier_frequency_hz"),
    ],
)
def test_impossible_carriers(fields, named):
    with pytest.raises(InputError, match=f"^{named}"):
        carrier_with(**fields)


@pytest.mark.parametrize(
    ("fields", "named"),
    [
        ({"rnti": 65536}, "rnti"),
        ({"num_prb": True}, "num_prb"),
        ({"mapping_type": "a"}, "mapping_type"),
        ({"mcs_table": 1}, "mcs_table"),
        ({"transform_precoding": "no"}, "transform_precoding"),
        ({"mcs_index": 29}, "mcs_index"),
        ({"mcs_index": 28, "transform_precoding": True}, "mcs_index"),
        ({"first_symbol": 1, "num_symbols": 13}, "first_symbol"),
        ({"num_symbols": 3}, "num_symbols"),
        ({"mapping_type": "B", "first_symbol": 1}, "num_symbols"),
        ({"mapping_type": "B", "num_symbols": 4, "dmrs_length": 2}, "num_symbols"),
        ({"mapping_type": "B", "num_symbols": 1}, "num_symbols"),
        ({"num_symbols": 4, "dmrs_length": 2, "dmrs_type_a_position": 3}, "num_symbols"),
        ({"dmrs_length": 2, "dmrs_additional_position": 2}, "dmrs_additional_position"),
        ({"dmrs_type_a_position": 3, "dmrs_additional_position": 3}, "dmrs_additional_position"),
        ({"dmrs_cdm_groups_without_data": 3}, "dmrs_cdm_groups_without_data"),
        ({"dmrs_cdm_groups_without_data": 1, "dmrs_ports": [2]}, "dmrs_cdm_groups_without_data"),
        ({"dmrs_ports": 0}, "dmrs_ports"),
        ({"dmrs_ports": []}, "dmrs_ports"),
        ({"dmrs_ports": [1000]}, "dmrs_ports"),
        ({"dmrs_ports": [4]}, "dmrs_ports"),
        ({"dmrs_ports": [1, 1]}, "dmrs_ports"),
        ({"dmrs_ports": range(5), "dmrs_length": 2}, "dmrs_ports"),
        ({"transform_precoding": True, "dmrs_ports": [0, 1]}, "dmrs_ports"),
        ({"transform_precoding": True, "dmrs_type": 2}, "dmrs_type"),
        ({"transform_precoding": True, "dmrs_cdm_groups_without_data": 1}, "dmrs_cdm_groups_without_data"),
        ({"transform_precoding": True, "num_prb": 7}, "num_prb"),
        ({"pi2_bpsk": True}, "pi2_bpsk"),
        ({"dmrs_hopping": "group"}, "dmrs_hopping"),
        ({"dmrs_hopping": "both", "transform_precoding": True}, "dmrs_hopping"),
        ({"second_hop_prb": 0, "dmrs_length": 2}, "dmrs_length"),
        ({"second_hop_prb": 0, "num_symbols": 7}, "num_symbols"),
        ({"x_overhead": 5}, "x_overhead"),
        ({"x_overhead": 12, "mapping_type": "B", "num_symbols": 2}, "x_overhead"),
        ({"tb_size": 1000}, "tb_size"),
        ({"tb_size": 9001, "mcs_index": 29}, "tb_size"),
        ({"tbs_lbrm": 1000}, "tbs_lbrm"),
        ({"harq_process": 32}, "harq_process"),
        ({"ul_sch": False}, "uci"),
        ({"ul_sch": False, "uci": {"csi1_bits": 4}, "tb_size": 24}, "tb_size"),
        ({"ul_sch": False, "uci": {"csi1_bits": 4}, "mcs_index": 29}, "mcs_index"),
        ({"uci": {"ack_bits": 1}}, "uci"),
        ({"uci": {"csi2_bits": 4}}, "uci.csi2_bits"),
        ({"uci": {"csi1_bits": 1707}}, "uci.csi1_bits"),
        ({"uci": {"csi1_bits": 4, "scaling": 1.5}}, "uci.scaling"),
        ({"uci": {"harq_ack_bits": 1000, "scaling": 0.5}, "num_prb": 2}, "uci.harq_ack_bits"),
        ({"uci": {"harq_ack_bits": 3, "csi1_bits": 1000}}, "uci"),
    ],
)
def test_impossible_grants(fields, named):
    with pytest.raises(InputError, match=f"{named} of user 'ue'"):
        grant_with(**fields)
