"""The first half of a run: curvature, ranks, and the fit of each block."""
