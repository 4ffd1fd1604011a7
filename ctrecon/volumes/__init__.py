"""Running a solver over a series: slabs, batches, uncertainty, and where results go."""
