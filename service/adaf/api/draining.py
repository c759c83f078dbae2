"""WebSockets that outlast SIGTERM, as requests do."""

from uvicorn.protocols.websockets.websockets_sansio_impl import WebSocketsSansIOProtocol


class DrainingWebSocket(WebSocketsSansIOProtocol):
    def shutdown(self) -> None:
        """uvicorn would close the connection at once. The stream does so itself, once it has answered."""
        self.app_state["draining"].set()
