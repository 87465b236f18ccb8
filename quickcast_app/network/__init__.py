"""The topology model, units, and one reader per file format."""
