"""The studies that `ctrecon benchmark` runs."""
