"""The `ltmor` command (private)."""
