"""File formats. No other package knows one."""
