"""The second half of a run: distil a fitted student from its teacher."""
