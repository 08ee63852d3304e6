"""Score a file against its teacher, through an engine."""
