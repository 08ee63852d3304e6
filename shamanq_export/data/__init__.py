"""Text sources, and the sequences of tokens that are cut from them."""
