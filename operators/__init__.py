"""Everything that touches vectors."""
