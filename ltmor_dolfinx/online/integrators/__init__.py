"""Time integration of diagonalised small systems: exact, or by a scheme."""
