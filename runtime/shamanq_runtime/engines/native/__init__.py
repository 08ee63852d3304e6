"""The whole forward pass in C, over the file's own bytes, with no torch."""
