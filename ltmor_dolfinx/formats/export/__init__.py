"""Files that run a model inside another program: an FMU, or a SPICE subcircuit."""
