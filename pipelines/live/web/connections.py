"""Letting go of connections that ask for nothing. Uvicorn waits for a first request for ever."""

import asyncio
import time

from uvicorn.protocols.http.h11_impl import H11Protocol

MAX_CONNECTIONS = 128
IDLE_S = 10.0
_MOST_IDLE = MAX_CONNECTIONS // 2


class Impatient(H11Protocol):
    """A connection is idle unless a whole request of its is being answered."""

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        super().connection_made(transport)
        self._idle_since_s = time.monotonic()
        idle = [each for each in self.connections if isinstance(each, Impatient) and each._is_idle]
        # Silent ones must not use up the room meanwhile, so the longest idle give way to the new.
        for each in sorted(idle, key=lambda each: each._idle_since_s)[:-_MOST_IDLE]:
            each._let_go()
        self.loop.call_later(IDLE_S / 10, self._look)

    def on_response_complete(self) -> None:
        self._idle_since_s = time.monotonic()
        super().on_response_complete()

    @property
    def _is_idle(self) -> bool:
        return (
            self.cycle is None
            or self.cycle.response_complete
            or (self.cycle.more_body and not self.cycle.response_started)
        )

    def _look(self) -> None:
        if self.transport.is_closing():
            return
        if self._is_idle and time.monotonic() - self._idle_since_s > IDLE_S:
            self._let_go()
        else:
            self.loop.call_later(IDLE_S / 10, self._look)

    def _let_go(self) -> None:
        self.connections.discard(self)
        self.transport.close()
