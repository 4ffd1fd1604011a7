"""What real scanners do: simulating it, correcting it, and diagnosing a misfit."""
