"""A request to OpenAI's /v1/responses."""

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from ...options import Options
from ..bodies import (
    MOST_MESSAGES,
    MOST_TOOLS,
    Effort,
    Json,
    Parameters,
    Part,
    SamplingParameters,
    Texts,
    TokenLimit,
    TopLogprobs,
    joined,
)
from ..errors import ApiError
from ..request import (
    GenerationRequest,
    function_call,
    function_tool,
    message,
    name_results,
    reasoning,
)
from .openai import ANY_OBJECT, HARMLESS


class _Message(Part):
    type: Literal["message"]
    role: Literal["system", "developer", "user", "assistant"]
    content: Texts


class _Reasoning(Part):
    type: Literal["reasoning"]
    content: Texts = []
    summary: Texts = []


class _Call(Part):
    type: Literal["function_call"]
    call_id: str
    name: str
    namespace: str = ""
    arguments: str


class _Output(Part):
    type: Literal["function_call_output"]
    call_id: str
    output: Texts


def _as_items(sent: Any) -> Any:
    """A text is one message from the user, and a message may leave out its type."""
    if isinstance(sent, str):
        sent = [{"role": "user", "content": sent}]
    if not isinstance(sent, list):
        return sent
    return [{"type": "message"} | item if isinstance(item, dict) else item for item in sent]


class _Function(Part):
    type: Literal["function"]
    name: str
    description: str = ""
    parameters: Json | None = None


class _Namespace(Part):
    type: Literal["namespace"]
    name: str
    description: str = ""
    tools: list[_Function]


class _Named(Part):
    type: Literal["function"]
    name: str
    namespace: str = ""

    def choice(self) -> Json:
        return function_tool(_qualified(self.namespace, self.name))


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


_Item = Annotated[_Message | _Reasoning | _Call | _Output, Field(discriminator="type")]
_Tool = Annotated[_Function | _Namespace, Field(discriminator="type")]


def _qualified(namespace: str, name: str) -> str:
    return f"{namespace}.{name}" if namespace else name


class ResponsesBody(SamplingParameters):
    harmless = HARMLESS - {"metadata"} | {"stream_options", "client_metadata", "storage_routing"}
    harmless |= {"truncation", "max_tool_calls"}  # the second counts only OpenAI's own tools
    lacking = {
        **SamplingParameters.lacking,
        "background": (False,),
        "context_management": ([],),
    }

    model: str | None = None
    input: Annotated[list[_Item], Field(max_length=MOST_MESSAGES), BeforeValidator(_as_items)] = []
    instructions: str | None = None
    max_output_tokens: TokenLimit = None
    tools: list[_Tool] = Field([], max_length=MOST_TOOLS)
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
    previous_response_id: Any = None
    conversation: Any = None

    def functions(self) -> dict[str, tuple[str, _Function]]:
        """Return each function and its namespace, by the name that the model knows."""
        pairs = [
            (tool.name, inner) if isinstance(tool, _Namespace) else ("", inner)
            for tool in self.tools
            for inner in (tool.tools if isinstance(tool, _Namespace) else [tool])
        ]
        if len(pairs) > MOST_TOOLS:
            raise ApiError(400, f"There may be {MOST_TOOLS} tools at most.", param="tools")
        return {_qualified(space, function.name): (space, function) for space, function in pairs}

    def request(self) -> GenerationRequest:
        for name in ("previous_response_id", "conversation"):
            if getattr(self, name):
                text = f"{name} is not supported: nothing is stored. Send the history as input."
                raise ApiError(400, text, "unsupported_parameter", name)
        functions = self.functions().items()
        choice = self.tool_choice
        wants_logprobs = self.top_logprobs or "message.output_text.logprobs" in self.include
        options = self.sampling() | reasoning(self.reasoning.effort)
        options |= Options(
            max_tokens=self.max_output_tokens,
            json_schema=self.text.format.schema_to_follow(),
            logprobs=self.top_logprobs if wants_logprobs else None,
            tools=[function_tool(name, f.description, f.parameters) for name, (_, f) in functions],
            tool_choice=choice if isinstance(choice, str) else choice.choice(),
            parallel_tool_calls=self.parallel_tool_calls,
        )
        return GenerationRequest(model=self.model, prompts=[self._messages()], options=options)

    def _messages(self) -> list[Json]:
        """Join the reasoning, text and calls that follow each other into one assistant turn."""
        turns = [message("system", self.instructions)] if self.instructions else []
        for item in self.input:
            if isinstance(item, _Output):
                turns.append(message("tool", joined(item.output, "\n"), tool_call_id=item.call_id))
            elif isinstance(item, _Message) and item.role != "assistant":
                turns.append(message(item.role, joined(item.content)))
            else:
                if not turns or turns[-1]["role"] != "assistant":
                    turns.append(message("assistant", ""))
                _add_to_turn(turns[-1], item)
        return name_results(turns)


def _add_to_turn(turn: Json, item: _Message | _Reasoning | _Call) -> None:
    if isinstance(item, _Call):
        name = _qualified(item.namespace, item.name)
        turn.setdefault("tool_calls", []).append(function_call(item.call_id, name, item.arguments))
    elif isinstance(item, _Message):
        turn["content"] = "\n".join(filter(None, [turn["content"], joined(item.content)]))
    elif thought := joined(item.content or item.summary):
        turn["reasoning_content"] = turn.get("reasoning_content", "") + thought
