"""One module for each command's function."""
