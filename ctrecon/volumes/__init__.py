"""Running a solver over a series: tiles, batches, uncertainty, and where results go."""
