"""Joint and panel models: several step baselines tied by normal random effects."""
