"""The stages of a run, by the names that users see."""

TEXT = "text"
CURVATURE = "curvature"
RANKS = "bits"
BLOCKS = "blocks"
TRAINING = "training"
RESULT = "result"
