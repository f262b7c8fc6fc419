"""The public fitting functions: they join data, model, design and result."""
