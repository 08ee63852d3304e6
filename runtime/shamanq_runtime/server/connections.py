"""Drop the connection of a client that has stopped reading."""

import asyncio
import socket

from uvicorn.protocols.http.h11_impl import H11Protocol

STALL_SECONDS = 20.0
_SEND_BUFFER = 1 << 16  # by default, the kernel would hide a stall behind megabytes


class WatchedConnection(H11Protocol):
    """uvicorn would wait for such a client for ever, even to close its connection."""

    _watch: asyncio.TimerHandle | None = None

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        super().connection_made(transport)
        transport.set_write_buffer_limits(0)
        peer = transport.get_extra_info("socket")
        peer.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, _SEND_BUFFER)
        # asyncio leaves Nagle on for a socket made with no protocol number, which costs 40 ms.
        peer.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    def pause_writing(self) -> None:
        super().pause_writing()
        self._check(before=None)

    def resume_writing(self) -> None:
        super().resume_writing()
        self._unwatch()

    def connection_lost(self, exc: Exception | None) -> None:
        super().connection_lost(exc)
        self._unwatch()

    def _check(self, before: int | None) -> None:
        unsent = self.transport.get_write_buffer_size()
        if unsent == before:
            self.transport.abort()
        else:
            self._watch = self.loop.call_later(STALL_SECONDS, self._check, unsent)

    def _unwatch(self) -> None:
        if self._watch:
            self._watch.cancel()
