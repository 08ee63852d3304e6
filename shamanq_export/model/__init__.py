"""Load a Hugging Face model, find its blocks and layers, and run it one block at a time."""
