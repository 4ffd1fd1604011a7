"""A series becomes a scan: its rays, a tube's spectrum, noise and faults."""
