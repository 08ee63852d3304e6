"""Load a teacher, find its blocks and layers, and run parts of it."""
