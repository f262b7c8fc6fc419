"""Several ways to leave the disease-free state: competing causes, and death."""
