"""Raw samples from a ZeroMQ socket of type PUB or PUSH, such as GNU Radio's sinks bind."""

import re
import struct
import time
from bisect import bisect_left
from threading import Event, Thread
from typing import Any

from adaf.captures.feeds import Feed, Watch
from adaf.captures.gnuradio import pmt_value
from adaf.captures.samples import need
from adaf.phy.errors import InputError

# The samples that may wait for the receiver. Past that a PUSH socket waits, and from PUB the older half goes.
BACKLOG_BYTES = 128 << 20
_CHUNK_BYTES = 400  # What Python spends on each message that is held.
_MOST_MESSAGE_BYTES = 64 << 20
_DRAIN_S = 0.01
# With "Pass Tags", GNU Radio begins each message with a mark, its first item's number, and the tags.
_TAGGED, _TAG_HEADER = b"\xf0\x5f\x01", struct.Struct("<3xQQ")


class ZmqFeed(Feed):
    """Connects as both SUB and PULL, and keeps the one that the sender answers."""

    def __init__(self, transport: str, address: str, kind: str, antennas: int, watch: Watch) -> None:
        super().__init__(f"zmq+{transport}://{address}", kind, antennas, watch)
        port = re.fullmatch(r".+:(\d{1,5})", address)
        if transport != "tcp" or not port or not 0 < int(port[1]) < 1 << 16:
            raise InputError("invalid_value", f"the source is {self.name}; expected zmq+tcp://HOST:PORT")
        self._zmq = zmq = need("zmq", "zmq")
        self._context, self._poller = zmq.Context(), zmq.Poller()
        self._monitors: dict[Any, Any] = {}
        for pattern in (zmq.SUB, zmq.PULL):
            socket = self._context.socket(pattern)
            socket.maxmsgsize, socket.ipv6 = _MOST_MESSAGE_BYTES, address.startswith("[")
            if pattern == zmq.SUB:
                socket.subscribe(b"")
            self._monitors[socket] = socket.get_monitor_socket(zmq.EVENT_CONNECTED | zmq.EVENT_DISCONNECTED)
            self._poller.register(socket, zmq.POLLIN)
            try:
                socket.connect(f"tcp://{address}")
            except zmq.ZMQError as error:
                self._context.destroy(0)
                raise InputError(
                    "invalid_value", f"cannot connect to {self.name}: {error.strerror}"
                ) from None
        self._socket: Any = None
        self._tagged: bool | None = None
        # The last message's first item, its place and its bytes; and the bytes of an item.
        self._last: tuple[int, int, int] | None = None
        self._item = 0
        self._fault: InputError | None = None
        self._closing = Event()
        self._thread = Thread(target=self._keep_draining, daemon=True)

    def close(self) -> None:
        self._closing.set()
        if self._thread.is_alive():
            self._thread.join()
        self._context.destroy(0)

    def _silence(self, seconds: float) -> str:
        advice = " (is a PUB or PUSH socket bound there?)" * (self._socket is None)
        return super()._silence(seconds) + advice

    def _receive(self, seconds: float) -> bool:
        with self._lock:
            if self._fault:
                raise self._fault
            ready = self._poller.poll(1000 * seconds)
            if ready and self._socket is None:
                self._choose(ready[0][0])
            if ready:
                self._drain()
            elif self._socket is not None and self._disconnected() and not self._poller.poll(0):
                self._watch.tell(f"The sender at {self.name} has gone.")
                return False
        return True

    def _choose(self, chosen: Any) -> None:
        self._socket = chosen
        for socket in self._monitors.keys() - {chosen}:
            self._poller.unregister(socket)
            socket.disable_monitor()
            socket.close(0)
        self._hung_up = False
        if chosen.type == self._zmq.SUB:
            self._thread.start()

    def _disconnected(self) -> bool:
        monitor = self._monitors[self._socket]
        while monitor.poll(0):
            self._hung_up = (
                struct.unpack_from("=H", monitor.recv_multipart()[0])[0] != self._zmq.EVENT_CONNECTED
            )
        return self._hung_up

    def _keep_draining(self) -> None:
        """A PUB socket whose queue is full drops messages without a word, and the timing goes with them."""
        while not self._closing.wait(_DRAIN_S):
            with self._lock:
                if not (self._ended or self._fault):
                    self._drain()

    def _drain(self) -> None:
        waits, until = self._socket.type != self._zmq.SUB, time.monotonic() + 5 * _DRAIN_S
        while not self._fault and time.monotonic() < until:
            try:
                message = memoryview(self._socket.recv(self._zmq.NOBLOCK))
            except self._zmq.Again:
                return
            try:
                self._add(self._untagged(message))
            except InputError as error:
                self._fault = error
            if waits:
                return
            if self._held + _CHUNK_BYTES * len(self._chunks) > BACKLOG_BYTES and len(self._chunks) > 1:
                count = min(
                    bisect_left(self._ends, self._received - self._held // 2) + 1, len(self._ends) - 1
                )
                self._lose(self._ends[0] - len(self._chunks[0]), self._ends[count - 1])
                self._discard(count)

    def _untagged(self, message: memoryview) -> memoryview:
        """Return a message's samples, having noted any that its number shows to be lost."""
        if self._tagged is None and len(message):
            self._tagged = message[:3] == _TAGGED and message[15:19] == bytes(4)
        if not self._tagged or not len(message):
            return message
        try:
            (item, tags), at = _TAG_HEADER.unpack_from(message), _TAG_HEADER.size
            data = message.tobytes() if tags else b""
            for _ in range(tags):
                at += 8
                for _ in ("key", "value", "source"):
                    at = pmt_value(data, at)[1]
        except (struct.error, LookupError, ValueError, RecursionError):
            raise InputError(
                "unreadable_file", f"{self.name} sent a tag that cannot be read; set Pass Tags to No"
            ) from None
        if self._last and item > self._last[0]:
            before, place, size = self._last
            # An item is a sample of all antennas, of one, or an I or a Q.
            sizes = (self._row, 2 * self._part.itemsize, self._part.itemsize)
            self._item = self._item or next((each for each in sizes if each * (item - before) == size), 0)
            if (due := place + (self._item or self._row) * (item - before)) > self._received:
                self._lose(self._received, due)
                self._received = due
        self._last = item, self._received, len(message) - at
        return message[at:]
