"""Functions of time: tables, callables and their piecewise polynomials (private)."""
