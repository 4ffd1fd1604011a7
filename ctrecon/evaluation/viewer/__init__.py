"""The page that `ctrecon view` writes."""
