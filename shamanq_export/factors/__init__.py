"""Sign factors, by the method of the ShamAN-Q paper. Start with method.py."""
