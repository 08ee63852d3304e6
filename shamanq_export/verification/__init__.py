"""Compare a packed file with its teacher."""
