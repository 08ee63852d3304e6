"""Compare a student, or a packed file, with its teacher."""
