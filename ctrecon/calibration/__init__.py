"""What is known of a scanner: finding it in a scan, and correcting the rays by it."""
