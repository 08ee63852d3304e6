"""A loaded model, as Python programs use it."""

import threading
from collections.abc import AsyncGenerator, Generator, Sequence
from typing import Self, Unpack

from shamanq_formats.reader import PackedFile

from .engines.protocol import Engine
from .generator import Prompt, Request, TextGenerator
from .infill import Infill
from .options import Messages, Options
from .results import Completion, Embeddings, Piece, gather


class Model:
    """A model from `load`. Calls may come from several threads, and are decoded as one batch."""

    def __init__(self, file: PackedFile, engine: Engine) -> None:
        self._generator = TextGenerator(file, engine)

    @property
    def backend(self) -> str:
        return self._generator.backend

    @property
    def context(self) -> int:
        return self._generator.context

    @property
    def has_chat_template(self) -> bool:
        return self._generator.prompter.has_template

    def generate(self, prompt: Prompt, **options: Unpack[Options]) -> Completion:
        """Continue the raw prompt, given as text or as token ids."""
        return gather(self.stream(prompt, **options))

    def chat(self, messages: Messages | str, **options: Unpack[Options]) -> Completion:
        """Answer a list of {"role": ..., "content": ...}, or one text from the user."""
        if isinstance(messages, str):
            messages = [{"role": "user", "content": messages}]
        return gather(self.stream(messages, **options))

    def infill(self, prefix: str, suffix: str, **options: Unpack[Options]) -> Completion:
        """Write the text between `prefix` and `suffix`, on a model that has the tokens for it."""
        return gather(self._stream(Infill(prefix, suffix), options, threading.Event()))

    def embed(
        self,
        texts: str | Sequence[Prompt],
        *,
        dimensions: int | None = None,
        truncate: bool = False,
    ) -> Embeddings:
        """Embed each text, on a model whose checkpoint declares its pooling."""
        texts = [texts] if isinstance(texts, str) else texts
        cancelled = threading.Event()
        try:
            return self._generator.embedder.embed(
                texts, cancelled, dimensions=dimensions, truncate=truncate
            )
        finally:
            cancelled.set()

    def stream(
        self, prompt: Prompt | Messages, **options: Unpack[Options]
    ) -> Generator[Piece, None, None]:
        """Yield the reply to a prompt or to messages, token by token. Bad input fails at once."""
        return self._stream(prompt, options, threading.Event())

    async def astream(
        self, prompt: Prompt | Messages, **options: Unpack[Options]
    ) -> AsyncGenerator[Piece, None]:
        """Like `stream`, but off the event loop. Cancelling it ends the work within one step."""
        import asyncio
        from concurrent.futures import ThreadPoolExecutor

        loop = asyncio.get_running_loop()
        cancelled = threading.Event()
        # Long prompts would fill the loop's own pool, which also serves its name lookups.
        thread = ThreadPoolExecutor(1, "shamanq-stream")
        try:
            pieces = await loop.run_in_executor(thread, self._stream, prompt, options, cancelled)
            while piece := await loop.run_in_executor(thread, next, pieces, None):
                yield piece
        finally:
            cancelled.set()
            thread.shutdown(wait=False)

    def close(self) -> None:
        """Free the weights, caches and threads. Open streams and later calls raise an error."""
        self._generator.scheduler.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _stream(
        self, prompt: Request, options: Options, cancelled: threading.Event
    ) -> Generator[Piece, None, None]:
        return self._generator.stream(self._generator.prompt(prompt, options), options, cancelled)
