"""A trial space that grows until two of its rounds agree."""
