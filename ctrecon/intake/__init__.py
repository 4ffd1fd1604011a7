"""Reading or simulating: from what the user names, and its options, to a scan."""
