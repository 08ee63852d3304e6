"""A run: the job that a request resolves to, the steps that carry it out, and its folder."""
