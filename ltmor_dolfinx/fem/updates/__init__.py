"""The `update` functions: running them, and how fast a form can follow what they set."""
