"""The general likelihood: a sum over the paths that a person may have taken."""
