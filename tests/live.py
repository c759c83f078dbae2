"""A real `adaf serve` for tests.

with live_server(database=None, env={"ADAF_MAX_USERS": "2"}, args=["--workers", "2"]) as server:
    server.url, server.process, server.log
"""

from adaf.api.launch import local_server as live_server

__all__ = ["live_server"]
