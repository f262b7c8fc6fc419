"""Hidden Markov processes in continuous time, seen through imperfect tests."""
