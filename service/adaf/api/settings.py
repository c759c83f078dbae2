"""The server's settings. Each is an option of `adaf serve` and an `ADAF_*` variable."""

from dataclasses import dataclass, field
from typing import Any

_MIB = 2**20


def _setting(default: Any, text: str, low: int = 1, high: int | None = None) -> Any:
    return field(default=default, metadata={"help": text, "low": low, "high": high})


@dataclass(frozen=True, kw_only=True)
class Settings:
    host: str = _setting("127.0.0.1", "Address to listen on. Beyond loopback, set ADAF_API_KEYS.")
    port: int = _setting(8000, "Port to listen on; 0 picks a free one.", 0, 65535)
    workers: int = _setting(1, "Server processes.")
    database: str = _setting("", "sqlite:///FILE or postgresql://... [default: a file in your data folder]")
    allow_unauthenticated: bool = _setting(False, "Listen beyond loopback with no API keys.")
    allowed_hosts: str = _setting(
        "", "With no API keys: further names of this server or its proxy, with commas, or *."
    )
    log_level: str = _setting("info", "At info, each request is logged.")
    threads: int = _setting(0, "Compute threads in each lane of a worker; 0 shares out the cores.", 0)
    max_queue: int = _setting(256, "Requests that may wait for a compute thread, in each lane.", 0)
    max_streams: int = _setting(24, "Open WebSockets, in each worker.", 0)
    deadline_seconds: int = _setting(300, "How long one request may compute.")
    drain_seconds: int = _setting(25, "How long a stopping server lets requests finish.")
    body_seconds: int = _setting(120, "How long a request's body may take to arrive.")
    cache_entries: int = _setting(64, "Cells kept ready, in each worker.")
    cache_bytes: int = _setting(512 * _MIB, "Memory for cells and what is derived from them, in each worker.")
    max_body_bytes: int = _setting(128 * _MIB, "Largest request body.")
    max_message_bytes: int = _setting(48 * _MIB, "Largest message on a WebSocket.")
    max_nesting: int = _setting(16, "Deepest JSON.", 5, 100)
    max_json_values: int = _setting(200_000, "Most JSON values in a body. A tensor's data is one.")
    max_antennas: int = _setting(1024, "Largest M.")
    max_subcarriers: int = _setting(32768, "Largest N.")
    max_taps: int = _setting(1024, "Largest L.")
    max_users: int = _setting(256, "Most users in a cell.")
    max_blocks: int = _setting(10_000, "Most blocks in a frame.")
    max_batch: int = _setting(1024, "Most blocks or frames in a batch.")
    max_cells: int = _setting(10_000, "Most cells in the store.")
    max_work_gflop: int = _setting(5000, "Most arithmetic that one request may imply.")
    max_memory_bytes: int = _setting(1536 * _MIB, "Working memory that a worker's running requests share.")
    max_slot_work_gflop: int = _setting(25_000, "A further limit on an NR slot's arithmetic.")
    max_slot_memory_bytes: int = _setting(4096 * _MIB, "A further limit on an NR slot's memory.")

    # Not an option, because other users of a machine can read command lines.
    api_keys: tuple[str, ...] = field(default=(), repr=False)

    @property
    def compute_threads(self) -> int:
        # It heeds affinity and a container's CPU quota. Imported late, because it loads NumPy.
        from joblib import cpu_count

        cores: int = cpu_count()
        # Two at least, so that one request does not hold up its whole lane.
        return self.threads or min(max(cores // self.workers, 2), 8)


def variable(name: str) -> str:
    """Return the environment variable of a setting."""
    return f"ADAF_{name.upper()}"
