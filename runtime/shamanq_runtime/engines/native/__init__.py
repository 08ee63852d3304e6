"""The whole forward pass in C, over the mapped file, with no torch."""
