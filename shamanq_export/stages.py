"""The steps of a run, by the names that users see."""

TEXT = "text"
SENSITIVITY = "sensitivity"
CURVATURE = "curvature"
RANKS = "bits"
BLOCKS = "blocks"
TRAINING = "training"
RESULT = "result"
