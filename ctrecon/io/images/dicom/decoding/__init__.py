"""From stored or compressed pixels to HU."""
