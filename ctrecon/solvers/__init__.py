"""A file a method, over the generic operator and denoiser."""
