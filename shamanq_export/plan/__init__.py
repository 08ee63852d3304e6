"""What a run will make and need, from the shapes of the model and the size of the machine."""
