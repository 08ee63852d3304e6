"""Divide a budget of bits between the layers, the embedding and the head, for both methods."""
