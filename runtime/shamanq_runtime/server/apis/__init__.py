"""A thin file for each API: from its bodies to our request, and from our events to its replies."""
