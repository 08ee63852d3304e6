"""A request becomes a job, and one runner takes the job through a list of steps."""
