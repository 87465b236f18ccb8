"""What people write: text files, tables, and quantities with units."""
