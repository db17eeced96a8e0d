"""The assembled equation: its unknowns, operators, inputs and outputs."""
