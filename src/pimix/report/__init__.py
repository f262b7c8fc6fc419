"""Work that combines several fits."""
