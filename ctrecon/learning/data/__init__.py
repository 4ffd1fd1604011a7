"""Preparing data sets, and drawing samples and batches from them."""
