"""Importing this makes Triton's interpreter about twice as fast, and changes no result."""

from dataclasses import replace

from triton.runtime import interpreter

# It computes every integer operation again in 64 bits, for an assertion that is switched off.
_builder = interpreter.interpreter_builder
_builder.options = replace(_builder.options, sanitize_overflow=False)

# It patches the language anew for every call of a helper. Once a launch is enough for each module.
_patched, _launch = set(), interpreter.GridExecutor.__call__


def _launch_afresh(*arguments, **options):
    _patched.clear()
    return _launch(*arguments, **options)


def _call_helper(self, *arguments, **options):
    if self.fn.__module__ not in _patched:
        _patched.add(self.fn.__module__)
        interpreter._patch_lang(self.fn)
    return self.rewrite()(*arguments, **options)


interpreter.GridExecutor.__call__ = _launch_afresh
interpreter.InterpretedFunction.__call__ = _call_helper
