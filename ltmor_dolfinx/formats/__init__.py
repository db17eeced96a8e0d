"""A model in the forms that other programs read: its file, and state space (private)."""
