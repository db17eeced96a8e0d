"""Work on UFL expressions before they are compiled: blocks, terms and scalar types."""
