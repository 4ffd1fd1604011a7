"""From what the user names, and the options that describe it, to a scan."""
