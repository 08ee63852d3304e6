"""Which request's choice may run next."""

import asyncio
from collections import Counter


class Slots:
    """Lets `count` requests run together. One with several choices also gets any spare slots.

    A new request never waits for such extra choices, so for a while twice as many sequences can
    run. Each request asks for one slot at a time, so requests take turns.
    """

    def __init__(self, count: int) -> None:
        self._count = count
        self.held: Counter[object] = Counter()  # by request
        self._waiting: dict[object, asyncio.Event] = {}

    async def acquire(self, request: object) -> None:
        granted = self._waiting[request] = asyncio.Event()
        self._share_out()
        try:
            await granted.wait()
        except asyncio.CancelledError:
            if self._waiting.pop(request, None) is None:
                self.release(request)
            raise

    def release(self, request: object) -> None:
        self.held -= Counter([request])
        self._share_out()

    def _share_out(self) -> None:
        while self._waiting:
            request = min(self._waiting, key=self.held.__getitem__)
            taken = self.held.total() if self.held[request] else len(self.held)
            if taken >= self._count:
                return
            self.held[request] += 1
            self._waiting.pop(request).set()
