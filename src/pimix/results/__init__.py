"""The fitted object: tables, risk, plots and saving."""
