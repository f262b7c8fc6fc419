"""Any kind of table as a DataFrame, and its columns as checked arrays."""
