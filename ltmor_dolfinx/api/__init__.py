"""What users call: the model, `load`, `reduce` and the full-order reference (private)."""
