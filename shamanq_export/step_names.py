"""The steps of a run, by the names that users see."""

TEXT = "text"
SENSITIVITY = "sensitivity"
CURVATURE = "curvature"
BITS = "bits"
BLOCKS = "blocks"
TRAINING = "training"
SCORING = "scoring"  # takes the place of the training in a run that trains nothing
RESULT = "result"
