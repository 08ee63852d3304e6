"""Filtered signs: a trellis code under GPTQ's error feedback. Start with method.py."""
