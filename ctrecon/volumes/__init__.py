"""Running a solver over a series: blocks, batches, uncertainty, and where results go."""
