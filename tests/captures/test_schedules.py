"""`adaf pusch --schedule`: changing grants, idle slots, HARQ, and what comes out."""

import json
import shutil
import subprocess
from contextlib import chdir
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from adaf.cli import parallel, pusch_job, pusch_start
from tests.captures.slots import CARRIER, LENGTH, USERS, adaf, blocks, lines, pusch, simulate, warned

RUN = "rx.npy --slot rx.slot.json --schedule rx.schedule.jsonl"
FROZEN = Path(__file__).with_name("results")


@pytest.fixture(scope="module")
def recorded(tmp_path_factory):
    with chdir(folder := tmp_path_factory.mktemp("scheduled")):
        sent = simulate("rx.npy --vary --num-slots 64 --seed 2", slot_number=17)
        return SimpleNamespace(folder=folder, sent=sent, replies=pusch(f"{RUN} --jobs 1"))


@pytest.fixture(autouse=True)
def schedule(recorded, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(recorded.folder, tmp_path / "copy"))
    return lines(Path("rx.schedule.jsonl").read_text())


def rewrite(schedule):
    Path("rx.schedule.jsonl").write_text("".join(json.dumps(line) + "\n" for line in schedule))


def test_every_block_is_decoded_and_some_only_by_combining(recorded, schedule):
    got = blocks(recorded.replies)
    assert got.items() <= recorded.sent.items()
    assert {*got.values()} == {*recorded.sent.values()}
    assert [reply["slot"] for reply in recorded.replies] == [line["slot"] for line in schedule]
    assert len(schedule) < 60
    resent = {
        (line["slot"], user["user_id"]) for line in schedule for user in line["users"] if "new_data" in user
    }
    assert resent <= got.keys()
    alone = [line | {"users": [user | {"new_data": True} for user in line["users"]]} for line in schedule]
    rewrite([line for line in alone if line["slot"] in dict(resent)])
    assert len(resent - blocks(lines(adaf(f"pusch {RUN} --json").stdout)).keys()) >= 3


@pytest.mark.parametrize("where", ["workers", "cluster"])
def test_results_do_not_depend_on_the_workers(recorded, monkeypatch, where):
    """Runs of 5 slots part most retransmissions from their first transmissions."""
    monkeypatch.setattr(parallel, "WORTH_SECONDS", 0)
    monkeypatch.setattr(pusch_job, "_RUN_SLOTS", 5 if where == "workers" else 12)
    if where == "workers":
        assert pusch(f"{RUN} --jobs 2") == recorded.replies
        return
    local = {
        "processes": False,
        "n_workers": 1,
        "protocol": "tcp",
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with pytest.importorskip("distributed").LocalCluster(**local) as cluster:
        assert pusch(f"{RUN} --dask {cluster.scheduler_address}") == recorded.replies


def test_the_summary_the_saved_arrays_and_the_hex(recorded, schedule):
    text = adaf(f"pusch {RUN} --hex --out out.npz --plot out.png").stdout
    assert f"{len(schedule)} slot(s) with grants and {schedule[-1]['slot'] + 1 - len(schedule)} idle" in text
    printed = [line.split() for line in text.splitlines()]
    assert sorted(row[-1] for row in printed if row[0] == "slot") == sorted(
        map(bytes.hex, {*recorded.sent.values()})
    )
    count = len({block for (_, user), block in recorded.sent.items() if user == "a"})
    assert next(row for row in printed if row[0] == "a")[1:3] == [f"{count}/{count}", "0"]
    saved = np.load("out.npz")
    rows = zip(*np.nonzero(saved["crc_ok"]), strict=True)
    assert blocks(recorded.replies) == {
        (saved["slot"][f], saved["user_id"][k]): np.packbits(
            saved["bits"][f, k, : saved["num_bits"][f, k]]
        ).tobytes()
        for f, k in rows
    }
    assert np.sum(saved["status"] != "not_scheduled") == len(recorded.sent)


@pytest.mark.parametrize("name", ["slots_1", "slots_2"])
def test_frozen_slot_results_keep_their_names_and_shapes(name):
    """Release 3f02001 wrote slots_1.npz, and slots_2.npz adds later fields. Never write them again."""
    simulate("two.npy --num-slots 2")
    adaf("pusch two.npy --slot two.slot.json --out new.npz")
    old, new = np.load(FROZEN / f"{name}.npz"), np.load("new.npz")
    for key in old.keys() - {"warnings"}:
        assert (key, new[key].shape, new[key].dtype) == (key, old[key].shape, old[key].dtype)
    assert np.array_equal(new["bits"], old["bits"])


@pytest.mark.skipif(not shutil.which("tshark"), reason="needs tshark")
def test_wireshark_shows_each_blocks_rnti_slot_process_and_subheaders(recorded, schedule):
    adaf(f"pusch {RUN} --pcap rx.pcap")
    fields = [f"-emac-nr.{name}" for name in ("rnti", "sfn", "slot", "harqid", "ulsch.lcid")]
    command = [
        "tshark",
        "-r",
        "rx.pcap",
        "--enable-heuristic",
        "mac_nr_udp",
        "-Tfields",
        *fields,
        "-e_ws.malformed",
    ]
    shown = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    expected, seen, got = [], set(), blocks(recorded.replies)
    for line in schedule:
        for user in line["users"]:
            if (block := got.get((line["slot"], user["user_id"]))) and block not in seen:
                seen.add(block)
                numbers = (*divmod(17 + line["slot"], 20), user.get("harq_process", 0))
                expected.append([f"0x{user['rnti']:04x}", *map(str, numbers), "0x04,0x3d,0x3f"])
    assert [row.split() for row in shown.splitlines()] == expected


@pytest.mark.parametrize("lead", [130_000, -20 * LENGTH - 700])
def test_the_start_is_found_even_where_the_recording_lacks_the_first_slots(recorded, lead, monkeypatch):
    monkeypatch.setattr(pusch_start, "_SEARCH_VALUES", 1)
    samples = np.load("rx.npy")
    noise = 0.05 * np.random.default_rng(0).normal(size=(max(lead, 0), 8)).view(complex)
    np.save("rx.npy", np.concatenate([noise, samples[max(-lead, 0) :]]))
    replies = pusch(f"{RUN} --start {'auto' if lead > 0 else lead} --max-slots 8")
    assert len(blocks(replies)) >= 8
    assert blocks(replies).items() <= recorded.sent.items()
    assert replies[0]["start"] == pytest.approx(lead + replies[0]["slot"] * LENGTH, abs=2)


def test_without_a_schedule_a_silent_slot_is_idle_and_no_error():
    rewrite([{"slot": slot, "users": USERS} for slot in (0, 1, 4)])
    simulate("tdd.npy --schedule rx.schedule.jsonl")
    text = adaf("pusch tdd.npy --slot cell.json").stdout
    assert "5 slot(s), 2 of them idle" in text
    assert [row.split()[1:3] for row in text.splitlines()[2:]] == [["3/3", "0"]] * 2


def test_the_slots_are_found_again_after_a_silence_in_which_samples_were_lost():
    rewrite([{"slot": slot, "users": USERS} for slot in (0, 1, 70, 71)])
    sent = simulate("gap.npy --schedule rx.schedule.jsonl --num-slots 75")
    np.save("rx.npy", np.delete(np.load("gap.npy"), np.s_[9000:14000], axis=0))
    replies = pusch("rx.npy --slot gap.slot.json --schedule rx.schedule.jsonl")
    assert blocks(replies) == sent
    assert warned(replies) == {"timing_jump"}
    assert replies[-1]["start"] == pytest.approx(71 * LENGTH - 5000, abs=2)


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ('{"slot": 99, "users": [{"user_id": "a", "rnit": 1}]}', "did you mean 'rnti'?"),
        (json.dumps({"slot": 99, "users": [USERS[0] | {"num_prb": 7}]}), "num_prb of user 'a'"),
        (json.dumps({"slot": 99, "users": [USERS[0]] * 2}), "user 'a' twice"),
        ('{"slot": 0, "users": []}', "also on line 1"),
        ('{"slot": -1, "users": []}', "slot is -1"),
        ('{"slot": 99}', "users is missing"),
        ('{"slot": 99, "user": []}', "did you mean 'users'?"),
        ('{"slot": 99, "users": [],}', "trailing comma"),
        ("[99]", "holds a list"),
    ],
)
def test_a_bad_line_is_named_before_anything_is_decoded(schedule, line, words):
    with open("rx.schedule.jsonl", "a") as file:
        file.write(f"\n{line}\n")
    result = adaf(f"pusch {RUN} --json --pcap rx.pcap", code=1)
    assert f"rx.schedule.jsonl, line {len(schedule) + 2}: " in result.stderr
    assert words in result.stderr
    assert not result.stdout
    assert not Path("rx.pcap").exists()


def test_a_slot_file_without_users_asks_for_a_schedule():
    Path("bare.json").write_text(json.dumps({"carrier": CARRIER}))
    assert "--schedule" in adaf("pusch rx.npy --slot bare.json", code=1).stderr
    assert "is the schedule" in adaf(f"pusch {RUN} --pcap rx.schedule.jsonl --force", code=1).stderr
