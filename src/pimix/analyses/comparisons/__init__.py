"""Comparisons of curves, of models and of assumed accuracies."""
