"""Kernels of hidden Markov processes in continuous time."""
