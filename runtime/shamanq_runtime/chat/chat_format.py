"""All that is learned of one chat template. The template is the only specification."""

from collections.abc import Collection, Mapping
from typing import Any

from ..options import Json, Messages, RequestError
from .declared import with_declarations
from .dialect import Dialect
from .probes import Prober
from .reply_format import learn_reply_format
from .template import ChatTemplate
from .thinking import Thinking


class ChatFormat:
    def __init__(
        self,
        source: str,
        *,
        special_tokens: Mapping[str, str | None],
        end_tokens: Collection[str],
        added_tokens: Collection[str] = (),
        response_template: Any = None,
    ) -> None:
        """`special_tokens` are by their names in the tokenizer's config, such as `bos_token`."""
        self.template = ChatTemplate(source, special_tokens)
        prober = Prober(self.template)
        self.thinking = Thinking(prober)
        prober.switches = self.thinking.variables(thinking=True)
        learned = learn_reply_format(prober, end_tokens, added_tokens)
        self.reply = with_declarations(learned, response_template)
        self.shape = prober.shape
        self._dialect = Dialect(prober, learned)

    def render(
        self, messages: Messages, variables: Json, tools: list[Json] | None, *, opens_reply: bool
    ) -> str:
        """Render a chat whole. Tools whose schemas the template fails on are described in text."""
        turns, shown_tools = self._dialect.reshaped(messages, tools)
        try:
            return self.template.render(turns, variables, shown_tools, opens_reply=opens_reply)
        except RequestError:
            if not shown_tools:
                raise
        turns, _ = self._dialect.reshaped(messages, tools, tools_as_text=True)
        return self.template.render(turns, variables, opens_reply=opens_reply)
