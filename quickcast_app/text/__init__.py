"""What people write: text files, their common syntaxes, and quantities with units."""
