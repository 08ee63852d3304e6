"""The settings of a run: their meaning and limits, the presets, and how a request is resolved."""
