"""A suite's cases and jobs, running them, and keeping their results."""
