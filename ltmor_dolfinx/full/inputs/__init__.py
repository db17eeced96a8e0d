"""The inputs as a few vectors, each multiplied by a signal."""
