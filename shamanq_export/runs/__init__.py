"""The run folder: its files, its identity, and its migration from earlier versions."""
