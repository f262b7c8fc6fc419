"""The likelihood of any smooth model, and the one search for its maximum."""
