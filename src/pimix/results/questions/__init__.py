"""The questions that can be asked of a fit, from the user's tables to the answer's."""
