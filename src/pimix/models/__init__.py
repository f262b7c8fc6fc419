"""Likelihoods, their maxima, and the risk curves they imply."""
