"""The tools of a request to /v1/responses, as functions that a chat template can show."""

from collections.abc import Iterable
from typing import Annotated, Any, Literal

from pydantic import Field

from ...chat.literals import as_json
from ...results import ToolCall
from ..bodies import MOST_TOOLS, Json, Part, without_hosted
from ..errors import ApiError
from ..request import function_tool

_HOSTED = "web_search", "file_search", "tool_search", "code_interpreter", "image_generation", "mcp"
_DEFAULT_NAMESPACE = "functions"
FREE_TEXT = "input"  # the one argument of a custom tool


class Function(Part):
    type: Literal["function"]
    name: str
    description: str = ""
    parameters: Json | None = None

    def offered_as(self, name: str) -> Json:
        return function_tool(name, self.description, self.parameters)

    def written(self, call: ToolCall) -> str:
        return as_json(call.arguments)


class _Syntax(Part):
    syntax: str = ""
    definition: str = ""


class Custom(Part):
    """A tool that takes free text. To the model, it is a function of one string."""

    type: Literal["custom"]
    name: str
    description: str = ""
    format: _Syntax = _Syntax()

    def offered_as(self, name: str) -> Json:
        about = "The whole input of the tool, as plain text."
        if self.format.definition:
            about += f" It must follow this {self.format.syntax} grammar:\n{self.format.definition}"
        parameters = {
            "type": "object",
            "properties": {FREE_TEXT: {"type": "string", "description": about}},
            "required": [FREE_TEXT],
            "additionalProperties": False,
        }
        return function_tool(name, self.description, parameters)

    def written(self, call: ToolCall) -> str:
        """Other arguments than the one string are passed on as JSON, for the tool to refuse."""
        text: Any = call.arguments.get(FREE_TEXT)
        is_as_asked = isinstance(text, str) and len(call.arguments) == 1
        return text if is_as_asked else as_json(call.arguments)


class _Namespace(Part):
    type: Literal["namespace"]
    name: str
    description: str = ""
    tools: list[Annotated[Function | Custom, Field(discriminator="type")]]


Tool = Annotated[Function | Custom | _Namespace, Field(discriminator="type")]
Tools = Annotated[list[Tool], Field(max_length=MOST_TOOLS), without_hosted(*_HOSTED)]
Callables = dict[str, tuple[str, Function | Custom]]


def qualified(namespace: str, name: str) -> str:
    """Return the name by which the model knows a tool."""
    return name if namespace in ("", _DEFAULT_NAMESPACE) else f"{namespace}.{name}"


def callables_of(tools: Iterable[Tool]) -> Callables:
    """Return each tool with its namespace, by the name that the model knows."""
    callables: Callables = {}
    for tool in tools:
        if isinstance(tool, _Namespace):
            callables |= {qualified(tool.name, one.name): (tool.name, one) for one in tool.tools}
        else:
            callables[tool.name] = ("", tool)
    if len(callables) > MOST_TOOLS:
        raise ApiError(400, f"There may be {MOST_TOOLS} tools at most.", param="tools")
    return callables
