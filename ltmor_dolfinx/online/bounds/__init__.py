"""The theorems: for the field, for each component and for each output."""
