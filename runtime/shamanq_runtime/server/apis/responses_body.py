"""A request to OpenAI's /v1/responses."""

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, Tag

from ...options import Options
from ..bodies import (
    MOST_MESSAGES,
    Effort,
    Json,
    Parameters,
    Part,
    SamplingParameters,
    TokenLimit,
    TopLogprobs,
    by_type,
)
from ..content import Content, ContentPart, conversation, joined, turn
from ..errors import ApiError
from ..request import GenerationRequest, function_call, function_tool, message, reasoning
from .openai import ANY_OBJECT, HARMLESS
from .responses_tools import FREE_TEXT, Callables, Tools, callables_of, qualified


class _Message(Part):
    type: Literal["message"]
    role: Literal["system", "developer", "user", "assistant"]
    content: Content


class _Reasoning(Part):
    type: Literal["reasoning"]
    content: Content = []
    summary: Content = []


class _Call(Part):
    type: Literal["function_call", "custom_tool_call"]
    call_id: str
    name: str
    namespace: str = ""
    arguments: str = ""
    input: str = ""

    def plain(self) -> Json:
        arguments = self.arguments if self.type == "function_call" else {FREE_TEXT: self.input}
        return function_call(self.call_id, qualified(self.namespace, self.name), arguments)


class _Output(Part):
    type: Literal["function_call_output", "custom_tool_call_output"]
    call_id: str
    output: Content


class _MoreTools(Part):
    type: Literal["additional_tools"]
    tools: Tools


class _OtherItem(Part):
    """Such as a search that another provider's model made earlier in the conversation."""

    type: str


_Item = Annotated[
    Annotated[_Message, Tag("message")]
    | Annotated[_Reasoning, Tag("reasoning")]
    | Annotated[_Call, Tag("call")]
    | Annotated[_Output, Tag("output")]
    | Annotated[_MoreTools, Tag("additional_tools")]
    | Annotated[_OtherItem, Tag("other")],
    by_type(
        {
            "message": "message",
            "reasoning": "reasoning",
            "function_call": "call",
            "custom_tool_call": "call",
            "function_call_output": "output",
            "custom_tool_call_output": "output",
            "additional_tools": "additional_tools",
        }
    ),
]


def _as_items(sent: Any) -> Any:
    """A text is one message from the user, and a message may leave out its type."""
    if isinstance(sent, str):
        sent = [{"role": "user", "content": sent}]
    if not isinstance(sent, list):
        return sent
    return [{"type": "message"} | item if isinstance(item, dict) else item for item in sent]


class _Named(Part):
    type: Literal["function", "custom"]
    name: str
    namespace: str = ""

    def choice(self) -> Json:
        return function_tool(qualified(self.namespace, self.name))


class _Allowed(Part):
    type: Literal["allowed_tools"]
    mode: Literal["auto", "required"]
    tools: list[_Named]

    def choice(self) -> Json:
        return {"allowed_tools": {"mode": self.mode, "tools": [t.choice() for t in self.tools]}}


class _Format(Part):
    type: Literal["text", "json_object", "json_schema"] = "text"
    name: str | None = None
    content: Json | None = Field(default=None, alias="schema")

    def schema_to_follow(self) -> Json | None:
        if self.type == "json_schema" and self.content is None:
            raise ApiError(400, "text.format needs a schema.", "invalid_value", "text")
        return {"json_schema": self.content, "json_object": ANY_OBJECT}.get(self.type)


class _Text(Parameters):
    harmless = {"verbosity"}  # a hint, for models that were trained on it
    format: _Format = _Format()


class _Effort(Part):
    effort: Effort | None = None


class ResponsesBody(SamplingParameters):
    harmless = HARMLESS - {"metadata"} | {"stream_options", "client_metadata", "storage_routing"}
    harmless |= {"max_tool_calls"}  # it counts only OpenAI's own tools
    lacking = {
        **SamplingParameters.lacking,
        "background": (False,),
        "context_management": ([],),
    }

    model: str | None = None
    input: Annotated[list[_Item], Field(max_length=MOST_MESSAGES), BeforeValidator(_as_items)] = []
    instructions: str | None = None
    max_output_tokens: TokenLimit = None
    tools: Tools = []
    tool_choice: (
        Literal["none", "auto", "required"]
        | Annotated[_Named | _Allowed, Field(discriminator="type")]
    ) = "auto"
    parallel_tool_calls: bool = True
    text: _Text = _Text()
    reasoning: _Effort = _Effort()
    include: list[str] = []
    top_logprobs: TopLogprobs = 0
    metadata: Json = {}
    stream: bool = False
    truncation: Literal["auto", "disabled"] = "disabled"
    previous_response_id: Any = None
    conversation: Any = None

    def callables(self) -> Callables:
        added = [tool for item in self.input if isinstance(item, _MoreTools) for tool in item.tools]
        return callables_of([*self.tools, *added])

    def request(self) -> GenerationRequest:
        stored = [name for name in ("previous_response_id", "conversation") if getattr(self, name)]
        stored += [item.type for item in self.input if item.type == "item_reference"]
        if stored:
            text = f"{stored[0]} is not supported: nothing is stored. Send the history as input."
            raise ApiError(400, text, "unsupported_parameter", stored[0])
        choice = self.tool_choice
        wants_logprobs = self.top_logprobs or "message.output_text.logprobs" in self.include
        options = self.sampling() | reasoning(self.reasoning.effort)
        options |= Options(
            max_tokens=self.max_output_tokens,
            json_schema=self.text.format.schema_to_follow(),
            logprobs=self.top_logprobs if wants_logprobs else None,
            tools=[tool.offered_as(name) for name, (_, tool) in self.callables().items()],
            tool_choice=choice if isinstance(choice, str) else choice.choice(),
            parallel_tool_calls=self.parallel_tool_calls,
        )
        return GenerationRequest(
            model=self.model,
            prompts=[self._messages()],
            options=options,
            truncates=self.truncation == "auto",
        )

    def _messages(self) -> list[Json]:
        """Join the reasoning, text and calls that follow each other into one assistant turn."""
        turns = [message("system", self.instructions)] if self.instructions else []
        for item in self.input:
            if isinstance(item, _Output):
                turns.append(message("tool", joined(item.output, "\n"), tool_call_id=item.call_id))
            elif isinstance(item, _Message) and item.role != "assistant":
                turns.append(turn(item.role, item.content))
            elif not isinstance(item, _MoreTools):
                if not turns or turns[-1]["role"] != "assistant":
                    turns.append(message("assistant", ""))
                _add_to_turn(turns[-1], item)
        return conversation(turns)


def _add_to_turn(reply: Json, item: _Message | _Reasoning | _Call | _OtherItem) -> None:
    if isinstance(item, _Call):
        reply.setdefault("tool_calls", []).append(item.plain())
    elif isinstance(item, _Reasoning):
        if thought := joined(item.content or item.summary):
            reply["reasoning_content"] = reply.get("reasoning_content", "") + thought
    else:
        parts = item.content if isinstance(item, _Message) else [ContentPart(type=item.type)]
        reply["content"] = "\n".join(filter(None, [reply["content"], joined(parts)]))
