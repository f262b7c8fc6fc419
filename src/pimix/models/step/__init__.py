"""Models whose baseline is a step function, fitted by support reduction."""
