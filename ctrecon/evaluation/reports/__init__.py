"""A benchmark's tables and page."""
