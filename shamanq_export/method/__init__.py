"""Tensor maths with no I/O. docs/method.md maps the equations to the functions."""
