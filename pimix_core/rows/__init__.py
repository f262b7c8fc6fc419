"""Classifying, collapsing and packing rows; ragged arrays; spline bases. Private."""
