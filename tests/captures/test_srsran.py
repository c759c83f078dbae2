"""Schedules from srsRAN Project's log, written here as its PUSCH logger formats them."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from adaf import InputError
from adaf.captures.schedules import load_slots
from adaf.nr import Grant
from tests.captures.slots import CARRIER, LENGTH, USERS, blocks, pusch, simulate, warned

WIDE = {"subcarrier_spacing_hz": 30e3, "fft_size": 1024, "num_prb": 51}
INFO = "rnti=0x4601 h_id=3 prb=[3, 6) symb=[0, 14) mod=QPSK rv=0 tbs=11 crc=OK iter=1.0 sinr=20.1dB t=182.0us"
DEBUG = (
    "bwp=[2, 51)|oack=1|ocsi1=11|part2=entries=[]|alpha=0.8|betas=[12.625, 5, 6.25]|tcr=0.1171875|bg=2|"
    "new_data=true|n_id=7|dmrs_mask={2, 7, 11}|tbs_lbrm=159749bytes|slot=690.17|nof_layers=1|"
    "n_scr_id=9|n_scid=true|n_cdm_g_wd=2|dmrs_type=1|sinr_eq[sel]=23.9dB"
)
MSG3 = Grant(user_id="0x4601", rnti=0x4601, harq_process=3, first_prb=3, num_prb=3, mcs_index=0, tb_size=88)


@pytest.fixture(autouse=True)
def _in_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def entry(when, text=INFO, details="", second=0.0):
    head = (
        f"2026-03-08T19:14:{second:09.6f} [PHY     ] [{'D' if details else 'I'}] [{when:>8}] PUSCH: {text}\n"
    )
    return head + "".join(f"  {each}\n" for each in details.split("|") if each) + "    0000: 00 1e 3d\n"


def read(*entries, carrier=WIDE, **document):
    other = (
        "2026-03-08T19:14:00.1 [SCHED   ] [D] [  690.13] Slot decisions:\n- UE PUSCH: ue=0 c-rnti=0x4601\n"
    )
    Path("gnb.log").write_text("Built in Release mode\n" + other + "".join(entries))
    Path("slot.json").write_text(json.dumps({"carrier": carrier, **document}))
    return load_slots(Path("slot.json"), Path("gnb.log"))[0]


def test_an_info_line_takes_the_rest_from_the_slot_file():
    common, own = {"data_scrambling_id": 1}, {"user_id": "phone", "rnti": 0x4601, "dmrs_scrambling_id": 5}
    schedule = read(entry("690.17"), entry("691.3", INFO.replace("4601", "4602")), users=[common, own])
    usual = replace(MSG3, data_scrambling_id=1, dmrs_additional_position=2)
    assert (schedule.slots, schedule.carrier.slot_number, schedule.frame_of(6)) == ([0, 6], 17, 691)
    assert schedule.grants == [
        (replace(usual, user_id="phone", dmrs_scrambling_id=5),),
        (replace(usual, user_id="0x4602", rnti=0x4602),),
    ]


@pytest.mark.parametrize("mask", ["{2, 7, 11}", "00100010000100"])
def test_a_debug_entry_needs_nothing_else(mask):
    ((grant,),) = read(entry("690.17", details=DEBUG.replace("{2, 7, 11}", mask))).grants
    uci = {"harq_ack_bits": 1, "csi1_bits": 11, "beta_harq_ack": 12.625, "beta_csi1": 5, "scaling": 0.8}
    ids = {"data_scrambling_id": 7, "dmrs_scrambling_id": 9, "dmrs_n_scid": 1}
    assert grant == replace(
        MSG3, first_prb=5, dmrs_additional_position=2, uci=uci, tbs_lbrm=1277992, base_graph=2, **ids
    )


def test_uci_and_retransmissions_are_told_from_info_lines():
    failed = INFO.replace("OK", "KO")
    texts = [
        INFO + " ack=012 csi1=1111",
        failed,
        failed.replace("6)", "9)"),
        INFO.replace("rv=0", "rv=2"),
        INFO,
    ]
    grants = [grant for (grant,) in read(*(entry(f"7.{n}", text) for n, text in enumerate(texts))).grants]
    assert [grant.new_data for grant in grants] == [True, True, False, False, True]
    assert (grants[0].uci_bits, grants[0].uci.beta_harq_ack, grants[1].uci) == ((3, 4, 0), 6.25, None)
    assert {grant.transport_block_size for grant in grants} == {88}


def test_the_mcs_gives_the_senders_base_graph():
    for index in range(28):
        for count in (1, 9, 23, 51):
            sent = Grant(
                user_id="u",
                rnti=1,
                num_prb=count,
                mcs_table="qam256",
                mcs_index=index,
                dmrs_additional_position=2,
            )
            ((grant,),) = read(entry("1.1", logged(sent))).grants
            assert (grant.coding.base_graph, grant.bits_per_symbol) == (
                sent.coding.base_graph,
                sent.bits_per_symbol,
            )


def test_slots_count_on_through_wraps_pauses_and_lines_out_of_order():
    times = [("1023.19", 0), ("0.2", 0.002), ("0.1", 0.003), ("0.2", 20.482)]
    schedule = read(
        *(entry(when, second=second) for when, second in times), carrier=WIDE | {"slot_number": 15}
    )
    assert schedule.slots == [4, 6, 7, 7 + 2 * 20480]


@pytest.mark.parametrize(
    ("bad", "words"),
    [
        (entry("7.2", INFO.replace("[3, 6)", "{[0, 2), 5}")), "only contiguous"),
        (entry("7.2", INFO.replace("[3, 6)", "[50, 60)")), "first_prb and num_prb"),
        (entry("7.2", INFO.replace("tbs=11", "")), "has no tbs="),
        (entry("7.2", INFO.replace("QPSK", "8PSK")), "mod is '8PSK'"),
        (entry("7.25"), "subcarrier_spacing_hz gives a frame 20 slots"),
        (entry("7.2", details="dmrs_mask={1, 4}"), "no DM-RS setting"),
    ],
)
def test_a_bad_entry_is_named_by_its_line(bad, words):
    with pytest.raises(InputError, match=r"gnb\.log, line 6: ") as caught:
        read(entry("7.1"), bad)
    assert words in caught.value.detail


def test_a_log_may_end_anywhere_but_must_have_an_entry():
    assert read(entry("7.1"), entry("7.2")[:80]).slots == [0]
    with pytest.raises(InputError, match="phy_level"):
        read()


def logged(grant):
    return (
        f"rnti=0x{grant.rnti:04x} h_id={grant.harq_process} "
        f"prb=[{grant.first_prb}, {grant.first_prb + grant.num_prb}) "
        f"symb=[0, 14) mod={grant.modulation.upper()} rv={grant.redundancy_version} "
        f"tbs={grant.transport_block_size // 8} crc=OK"
    )


def test_a_recording_is_found_in_the_middle_of_a_log():
    sent = simulate(
        "rx.npy --vary --num-slots 100", [USERS[0] | {"dmrs_additional_position": 2, "dmrs_scrambling_id": 1}]
    )
    whole = load_slots(Path("rx.slot.json"), Path("rx.schedule.jsonl"))[0]
    entries = [
        entry(f"{(1022 + slot // 20) % 1024}.{slot % 20}", logged(*whole.grants_of(slot)))
        for slot in whole.slots
    ]
    read(*entries, carrier=CARRIER, users=[{"dmrs_scrambling_id": 1}])
    np.save("part.npy", np.load("rx.npy")[45 * LENGTH - 300 : 80 * LENGTH])
    replies = pusch("part.npy --slot slot.json --schedule gnb.log")
    assert [reply["slot"] for reply in replies] == [slot for slot in whole.slots if 45 <= slot < 80]
    got = {(slot, "a"): block for (slot, _), block in blocks(replies).items()}
    assert got.items() <= sent.items()
    assert len(got) > 0.8 * len(replies)
    assert "schedule_ambiguous" not in warned(replies)
