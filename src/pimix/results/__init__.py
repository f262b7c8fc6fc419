"""The fitted object: tables, risk and plots."""
