"""Sampling designs: weights, design-based variance and bootstrap replicates."""
