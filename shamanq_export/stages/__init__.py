"""The stages that pipeline.py calls: they join the maths to the model and the run folder."""
