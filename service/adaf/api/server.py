"""Runs the application under uvicorn. Nothing heavy is imported until a worker needs it."""

import ipaddress
import logging
import multiprocessing
import os
import signal
import socket
import sys
import threading
from functools import partial

import uvicorn
from starlette.types import ASGIApp
from uvicorn.supervisors import Multiprocess

from adaf.api.draining import DrainingWebSocket
from adaf.api.logs import logger, logging_config
from adaf.api.settings import Settings
from adaf.captures.scratch import scratch_folder, sweep
from adaf.phy.errors import InputError

_IN_MEMORY = "/dev/shm"
_BACKLOG = 2048


def run_server(settings: Settings) -> None:
    """Serve until SIGTERM or SIGINT, then let requests finish. Raises `InputError` if it cannot start."""
    # Set before BLAS loads, this also spares each worker the idle threads and their buffers.
    for name in ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"):
        os.environ[name] = "1"
    config = uvicorn.Config(
        partial(_worker_app, settings),
        factory=True,
        workers=settings.workers,
        log_config=logging_config(settings.log_level),
        access_log=False,
        server_header=False,
        proxy_headers=False,
        ws=DrainingWebSocket,
        # Past this the connection is closed. A message that is just too large is read, and refused by name.
        ws_max_size=min(settings.max_message_bytes, settings.max_body_bytes) + 2**20,
        # Samples do not compress.
        ws_per_message_deflate=False,
        # A pong can wait behind the slots that back-pressure holds up.
        ws_ping_timeout=None,
        lifespan="on",
        backlog=_BACKLOG,
        # Longer than clients and proxies keep an idle connection, so that they are the ones to close it.
        timeout_keep_alive=75,
        timeout_graceful_shutdown=settings.drain_seconds,
        timeout_worker_healthcheck=60,
    )
    with _bind(settings) as listener:
        store = _check_store(settings)
        host, port = listener.getsockname()[:2]
        url = f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"
        fields = {"url": url, "store": store, "workers": settings.workers, "api_keys": len(settings.api_keys)}
        # Always shown: with port 0 there is no other way to learn the address.
        logger.log(max(logger.level, logging.INFO), "listening", extra={"fields": fields})
        if sys.stderr.isatty():
            print(
                f"The console is at {url}/ and the API docs are at {url}/docs. Ctrl+C stops.", file=sys.stderr
            )
        if settings.workers == 1:
            _run_alone(config, listener)
        else:
            _run_workers(config, listener)


def _run_alone(config: uvicorn.Config, listener: socket.socket) -> None:
    server = uvicorn.Server(config)
    # uvicorn passes the signal on once it has drained, and the default handler would make that a failure.
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: setattr(server, "should_exit", True))
    server.run([listener])


def _run_workers(config: uvicorn.Config, listener: socket.socket) -> None:
    # Metrics are mapped files, and a write to one on a full disk would kill the worker.
    parent = _IN_MEMORY if os.access(_IN_MEMORY, os.W_OK) else None
    sweep(parent)
    with scratch_folder(parent) as folder:
        os.environ["PROMETHEUS_MULTIPROC_DIR"] = str(folder)
        supervisor = Multiprocess(config, sockets=[listener])
        threading.Thread(target=_close_after, args=[supervisor.should_exit, listener], daemon=True).start()
        supervisor.run()


def _close_after(stopping: threading.Event, listener: socket.socket) -> None:
    """The supervisor's copy would keep accepting connections that no draining worker will serve."""
    stopping.wait()
    listener.close()


def _worker_app(settings: Settings) -> ASGIApp:
    from adaf.api.app import create_app
    from adaf.phy.numerics.runtime import prepare_process

    logging.captureWarnings(True)
    prepare_process()
    sweep()
    if supervisor := multiprocessing.parent_process():
        threading.Thread(target=_stop_after, args=[supervisor], daemon=True).start()
    return create_app(settings)


def _stop_after(supervisor: multiprocessing.process.BaseProcess) -> None:
    """Orphaned workers would keep the port from the next server."""
    supervisor.join()
    os.kill(os.getpid(), signal.SIGTERM)


def _bind(settings: Settings) -> socket.socket:
    where = f"{settings.host} port {settings.port}"
    try:
        found = socket.getaddrinfo(settings.host, settings.port, type=socket.SOCK_STREAM)
        family, kind, protocol, _, address = min(found, key=lambda entry: entry[0] != socket.AF_INET)
        guarded = settings.api_keys or settings.allow_unauthenticated
        if not guarded and not ipaddress.ip_address(address[0]).is_loopback:
            raise InputError(
                "keys_required",
                f"host is {settings.host!r}, which other machines can reach; expected ADAF_API_KEYS, "
                "or --allow-unauthenticated (ADAF_ALLOW_UNAUTHENTICATED=1)",
            )
        listener = socket.socket(family, kind, protocol)
        if os.name == "posix":
            listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        # Connections inherit this. Without it, a reply's body can wait 40 ms behind its headers.
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        listener.bind(address)
        listener.listen(_BACKLOG)
    except (OSError, UnicodeError) as error:
        cause = getattr(error, "strerror", error)
        raise InputError(
            "cannot_listen", f"cannot listen on {where}: {cause}; see --host and --port"
        ) from None
    return listener


def _check_store(settings: Settings) -> str:
    """Refuse a store that can never work. One that is only away may come back."""
    from adaf.store.cells import CellStore
    from adaf.store.errors import IncompatibleStore, StoreUnavailable

    with CellStore(settings.database or None) as store:
        try:
            store.check()
        except IncompatibleStore as error:
            raise InputError(error.code, error.detail) from None
        except StoreUnavailable as error:
            logger.warning(error.detail)
        return store.description
