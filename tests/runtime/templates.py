"""Chat templates for the tests. Each shows one kind of syntax that real templates have."""

import re

from tokenizers import AddedToken

from tests import tiny

_TOOLS = """{% if tools %}<|turn|>system
You may call: {% for tool in tools %}{{ tool.function | tojson }} {% endfor %}<|end|>{% endif %}"""
_RESULT = "<|turn|>result\n<tool_response>{{ m.content }}</tool_response><|end|>"
_THINK = "{% if m.reasoning_content %}<think>\n{{ m.reasoning_content }}\n</think>\n{% endif %}"
_SWITCH = "{% if enable_thinking is defined and not enable_thinking %}<think></think>{% endif %}"
_VALUE = "{{ value if value is string else value | tojson }}"


def _template(reply, *, tools=_TOOLS, result=_RESULT, opening="", first=""):
    return (
        f"{first}{tools}{{% for m in messages %}}"
        f"{{% if m.role == 'assistant' %}}<|turn|>assistant\n{reply}<|end|>"
        f"{{% elif m.role == 'tool' %}}{result}"
        "{% else %}<|turn|>{{ m.role }}\n{{ m.content }}<|end|>{% endif %}{% endfor %}"
        f"{{% if add_generation_prompt %}}<|turn|>assistant\n{opening}{{% endif %}}"
    )


def _calls(each, between=""):
    return (
        "{% for call in m.tool_calls or [] %}{% set f = call.function %}"
        f"{{% if not loop.first %}}{between}{{% endif %}}{each}{{% endfor %}}"
    )


def _arguments(each, between=""):
    return (
        "{% for key, value in f.arguments.items() %}"
        f"{{% if not loop.first %}}{between}{{% endif %}}{each}{{% endfor %}}"
    )


def _around_calls(before, calls, after):
    return f"{{% if m.tool_calls %}}{before}{calls}{after}{{% endif %}}"


_SAID = _THINK + "{{ m.content }}"
_OBJECT = '{"name": "{{ f.name }}", "arguments": {{ f.arguments | tojson }}}'
_TAGGED = _calls(f"<tool_call>{_OBJECT}</tool_call>")
_KEYWORDS = _arguments("{{ key }}={{ value | tojson }}", ", ")
_ONE_CALL = "{% if m.tool_calls | length > 1 %}{{ raise_exception('One call only') }}{% endif %}"
_ALTERNATING = (
    "{% for m in messages %}{% if m.role == 'system' and not loop.first %}"
    "{{ raise_exception('One system message only') }}"
    "{% elif not loop.first and m.role == loop.previtem.role %}"
    "{{ raise_exception('Roles must alternate') }}{% endif %}{% endfor %}"
)

# These write calls.
WITH_CALLS = {
    "tagged": _template(_SAID + _TAGGED, opening=_SWITCH),
    "bare": _template(
        "{% if m.tool_calls %}"
        + _ONE_CALL
        + _calls('{"name": "{{ f.name }}", "parameters": {{ f.arguments | tojson }}}')
        + "{% else %}{{ m.content }}{% endif %}"
    ),
    "elements": _template(
        _SAID
        + _calls(
            "<tool_call><function={{ f.name }}>"
            + _arguments(f"<parameter={{{{ key }}}}>\n{_VALUE}\n</parameter>")
            + "</function></tool_call>"
        )
    ),
    "keys and values": _template(
        _SAID
        + _calls(
            "<act>{{ f.name }}"
            + _arguments(f"<slot>{{{{ key }}}}</slot><filler>{_VALUE}</filler>")
            + "</act>"
        )
    ),
    "python": _template(
        _SAID
        + _around_calls(
            "<|run|>[",
            _calls("{{ f.name }}(" + _KEYWORDS + ")", ", "),
            "]<|ran|>",
        )
    ),
    "list": _template(_SAID + _around_calls("[ACTIONS][", _calls(_OBJECT, ", "), "]")),
    "named": _template(
        "{% if m.reasoning_content %}[MUSE]{{ m.reasoning_content }}[/MUSE]{% endif %}"
        "{{ m.content }}" + _calls("[DO]{{ f.name }}[WITH]{{ f.arguments | tojson }}")
    ),
    "channels": _template(
        "{% if m.thinking %}<|lane|>analysis<|text|>{{ m.thinking }}<|stop|>{% endif %}"
        "{% if m.tool_calls %}"
        + _calls("<|lane|>action to={{ f.name }}<|text|>{{ f.arguments | tojson }}<|stop|>")
        + "{% else %}<|lane|>final<|text|>{{ m.content }}{% endif %}"
    ),
}
TEMPLATES = WITH_CALLS | {
    # It tells the model how to call, and then shows only a reply's content.
    "described": _template(
        "{{ m.content }}",
        tools=_TOOLS.replace(
            "You may", 'Write <tool_call>\n{"name": ..., "arguments": ...}\n</tool_call>. You may'
        ),
    ),
    "described list": _template(
        "{{ m.content }}",
        tools=_TOOLS.replace("You may", "Write <|tool_call|> and a list of calls. You may"),
    ),
    "no tools": tiny.TEMPLATE,
    "alternating": _ALTERNATING + tiny.TEMPLATE,
    "no results": _template(_SAID + _TAGGED, result=""),
    "parts": tiny.TEMPLATE.replace(
        "{{ m.content }}", "{% for part in m.content %}{{ part.text }}{% endfor %}"
    ),
    "own switch": _template(_SAID, opening="{{ '<think>' if thinking else '</think>' }}"),
    "efforts": _template(
        _SAID,
        first="{% set effort = reasoning_effort or 'low' %}"
        "{% if effort not in ['low', 'xhigh'] %}{{ raise_exception('No such effort') }}{% endif %}"
        "Effort: {{ effort }}",
    ),
    "always thinks": _template("<think>{{ m.reasoning_content + '' }}</think>{{ m.content }}"),
    "forgetful": _template("{% if preserve_thinking %}" + _THINK + "{% endif %}{{ m.content }}"),
}

_MARKER = re.compile(r"<\|\w+\|>|</?(?:think|tool_call|act|slot|filler)>|\[/?[A-Z]+\]")


def file_with(folder, name, **changes):
    """Return a file with this template, and its tokenizer.

    The markers are special tokens, which a plain decoding would drop.
    """
    source = TEMPLATES[name]
    markers = sorted(set(_MARKER.findall(source)) - {tiny.END, tiny.TURN})
    tokenizer = tiny.tokenizer_of(source, [AddedToken(text, special=True) for text in markers])

    def edit(_manifest, _tensors, assets):
        assets["tokenizer.json"] = tokenizer.backend_tokenizer.to_str()

    changes = dict(template=source, edit=edit, max_position_embeddings=4096) | changes
    return tiny.packed_file(folder / "m.sqpk", **changes), tokenizer
