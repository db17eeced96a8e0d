"""The model in a loop: one step at a time, with inputs that depend on its outputs."""
