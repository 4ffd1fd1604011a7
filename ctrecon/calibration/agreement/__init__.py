"""How far a scan's views contradict each other, whatever the object."""
