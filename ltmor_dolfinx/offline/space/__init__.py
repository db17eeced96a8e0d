"""The trial space, and the problem projected on it."""
