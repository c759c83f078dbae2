"""Live sources, whose senders here are threads of the test, on a FIFO or on loopback."""

import os
import signal
import struct
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import chdir, contextmanager
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from adaf.captures import feeds, zeromq
from adaf.captures.feeds import Watch, open_feed
from tests.captures import slots
from tests.captures.helpers import bits
from tests.captures.slots import LENGTH, USERS, blocks, lines, pusch, warned

zmq = pytest.importorskip("zmq")
ROW, SLOTS = 16, 24
SLOT = ROW * LENGTH


@pytest.fixture(scope="module")
def air(tmp_path_factory):
    with chdir(folder := tmp_path_factory.mktemp("live")):
        sent = slots.simulate(f"rx.fc32 --num-slots {SLOTS} --antennas 2", USERS[:1])
        options = f"--slot {folder / 'rx.slot.json'} --antennas 2"
        return SimpleNamespace(sent=sent, data=Path("rx.fc32").read_bytes(), options=options)


@pytest.fixture(autouse=True)
def _impatient(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(feeds, "PAUSE_S", 0.05)
    monkeypatch.setattr(feeds, "STALL_S", 0.1)


@contextmanager
def sending(pattern, messages, hang_up=True):
    """Yield the address of a socket that sends once it has a listener. XPUB is a PUB that can tell."""

    def send():
        if pattern == zmq.XPUB:
            socket.recv()
        for message in messages:
            socket.send(message)
        if hang_up:
            socket.close()

    with zmq.Context() as context, context.socket(pattern) as socket, ThreadPoolExecutor() as pool:
        socket.sndtimeo = socket.rcvtimeo = socket.linger = 120_000
        socket.sndhwm = 0
        port = socket.bind_to_random_port("tcp://127.0.0.1")
        sender = pool.submit(send)
        yield f"zmq+tcp://127.0.0.1:{port}"
        sender.result()


def pieces(data, size):
    return [data[first : first + size] for first in range(0, len(data), size)]


def tagged(item, data):
    """As GNU Radio sends it with Pass Tags, with the tag rx_freq in the first message."""
    tag = bytes(8) + b"\2\0\7rx_freq" + struct.pack(">Bd", 4, 3.5e9) + b"\1"
    return struct.pack("<HBQQ", 0x5FF0, 1, 77 + item, not item) + tag * (not item) + data


def test_a_sender_that_dies_in_a_sample_loses_nothing_before_it(air):
    result = slots.adaf(f"pusch - {air.options} --json --out out.npz", input=air.data[: 3 * SLOT + 5005])
    assert blocks(lines(result.stdout)) == {key: block for key, block in air.sent.items() if key[0] < 3}
    assert "13 byte(s) into sample 6072" in result.stderr
    assert np.load("out.npz")["crc_ok"].tolist() == [[True]] * 3


def test_a_live_stream_is_searched_and_its_type_is_checked(air):
    lead = np.random.default_rng(0).normal(0, 0.05, 4 * 50_000).astype("<f4").tobytes()
    replies = pusch(f"- {air.options} --start auto --max-slots 2", input=lead + air.data)
    assert [reply["start"] for reply in replies] == pytest.approx([50_000, 50_000 + LENGTH], abs=2)
    assert "looks like fc32" in slots.adaf(f"pusch - {air.options} --format sc16", 1, input=air.data).stderr


@pytest.mark.parametrize("pattern", [zmq.PUSH, zmq.XPUB], ids=["PUSH", "PUB"])
def test_zeromq_in_messages_that_cut_samples_apart(air, pattern):
    with sending(pattern, pieces(air.data[: 6 * SLOT], 3001)) as address:
        result = slots.adaf(f"pusch {address} {air.options} --json")
    assert blocks(lines(result.stdout)) == {key: block for key, block in air.sent.items() if key[0] < 6}
    assert "has gone" in result.stderr


def test_a_sender_that_stalls_is_named_and_the_timeout_ends_the_run(air):
    with sending(zmq.PUSH, [air.data[: 2 * SLOT]], hang_up=False) as address:
        result = slots.adaf(f"pusch {address} {air.options} --timeout 1.5")
    assert "stalled at sample 3840" in result.stderr
    assert "still waiting" in result.stderr
    assert " 2/2 " in result.stdout


def test_messages_that_gnu_radio_lost_drop_whole_slots_and_keep_the_timing(air):
    messages = [
        tagged(1000 * number, piece) for number, piece in enumerate(pieces(air.data[: 8 * SLOT], 1000 * ROW))
    ]
    with sending(zmq.XPUB, messages[:5] + messages[7:]) as address:
        replies = pusch(f"{address} {air.options}")
    assert blocks(replies) == {key: block for key, block in air.sent.items() if key[0] in (0, 1, 4, 5, 6, 7)}
    assert "2 slot(s) before this one were dropped" in replies[2]["warnings"][0]["detail"]


def test_a_flood_drops_whole_slots_and_counts_them(air, monkeypatch):
    monkeypatch.setattr(zeromq, "BACKLOG_BYTES", 8 * SLOT)
    # A frame of slots may follow itself.
    with sending(zmq.XPUB, pieces(air.data[: 20 * SLOT], 1 << 16) * 10) as address:
        result = slots.adaf(f"pusch {address} {air.options} --json")
    replies = lines(result.stdout)
    assert blocks(replies) == {(reply["slot"], "a"): air.sent[reply["slot"] % 20, "a"] for reply in replies}
    assert warned(replies) == {"slots_dropped"}
    assert f"{200 - len(replies)} slot(s) were dropped" in result.stderr


def test_a_search_skips_what_was_lost_and_a_schedule_is_joined_where_the_stream_is(air):
    noise = np.random.default_rng(0).normal(0, 0.05, 4 * 90_000).astype("<f4").tobytes()
    schedule = f"--schedule {air.options.split()[1].replace('slot.json', 'schedule.jsonl')}"
    with sending(zmq.XPUB, [tagged(0, noise), tagged(10**12, noise + air.data)]) as address:
        replies = pusch(f"{address} {air.options} {schedule} --start auto")
    assert blocks(replies) == air.sent
    assert replies[0]["start"] == pytest.approx(10**12 + 90_000, abs=2)


def test_a_feed_holds_only_what_is_not_released(air):
    os.mkfifo("pipe")
    with open_feed(Path("pipe"), None, 2, Watch(print, bool)) as feed, ThreadPoolExecutor() as pool:
        pool.submit(Path("pipe").write_bytes, air.data * 20)
        feed.release(start := 19 * SLOTS * LENGTH)
        assert feed.read(start, start + 10).tobytes() == air.data[: 10 * ROW]
        assert feed._held <= 1 << 20
        assert len(feed.read(start, 1 << 30)) == SLOTS * LENGTH


def test_results_come_as_slots_end_and_ctrl_c_leaves_whole_files(air):
    os.mkfifo("pipe")
    command = [
        sys.executable,
        "-m",
        "adaf",
        *f"pusch pipe {air.options} --hex --pcap x.pcap --out x.npz".split(),
    ]
    with (
        subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process,
        open("pipe", "wb", 0) as pipe,
    ):
        for slot in range(2):
            pipe.write(air.data[slot * SLOT : (slot + 1) * SLOT + 10 * ROW][10 * ROW * slot :])
            assert process.stdout.readline().split()[-1] == air.sent[slot, "a"].hex()
        time.sleep(0.1)
        process.send_signal(signal.SIGINT)
        assert " 2/2 " in process.stdout.read()
        assert process.wait() == 0
    assert np.load("x.npz")["crc_ok"].all()
    assert Path("x.pcap").read_bytes().endswith(air.sent[1, "a"])


@pytest.mark.parametrize(
    ("words", "starts"),
    [
        ("--start auto", [100, 4100, 4500, 4820]),
        ("--start 100 --period 4000", [100, 4100]),
        ("--start auto --period 4000", [100, 4100]),
        ("--start 4500", [4500, 4820]),
    ],
)
def test_frames_from_a_pipe(made, adaf, words, starts):
    stream = np.random.default_rng(0).normal(0, 0.05, (5200, 48)).astype("<f4").view("<c8")
    for start in (100, 4100, 4500, 4820):
        stream[start : start + 320] = made.stream
    result = slots.adaf(f"detect - --cell cell.json --num-blocks 4 --json {words}", input=stream.tobytes())
    replies = lines(result.stdout)
    assert [reply["start"] for reply in replies] == pytest.approx(starts, abs=2)
    assert all(np.array_equal(bits(reply), made.truth.bits) for reply in replies)


@pytest.mark.parametrize("start", ["0", "auto"])
def test_lost_messages_drop_whole_frames(made, adaf, start):
    messages = [
        tagged(200 * n, piece)
        for n, piece in enumerate(pieces(np.tile(made.stream, (5, 1)).tobytes(), 200 * 192))
    ]
    with sending(zmq.XPUB, messages[:3] + messages[4:]) as address:
        replies = lines(
            adaf(
                "detect", address, "--cell", "cell.json", "--num-blocks", 4, "--json", "--start", start
            ).stdout
        )
    assert [reply["start"] for reply in replies] == pytest.approx([0, 960, 1280], abs=2)
    assert "frames_dropped" in warned(replies[1:2])


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("- x.fc32", "all antennas in one"),
        ("- --format npy", "a live source is raw"),
        ("zmq+tcp://127.0.0.1", "HOST:PORT"),
        ("- --jobs 2", "leave out --jobs"),
    ],
)
def test_what_a_live_source_cannot_do_is_named(air, words, cause):
    assert cause in slots.adaf(f"pusch {words} {air.options}", code=1 + ("jobs" in words), input=b"").stderr
