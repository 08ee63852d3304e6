"""The stages of a run, by the names that users see."""

TEXT = "text"
CURVATURE = "curvature"
RANKS = "ranks"
BLOCKS = "blocks"
TRAINING = "training"
RESULT = "result"
