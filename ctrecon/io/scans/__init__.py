"""The scan file, other people's sinograms, and angle lists."""
