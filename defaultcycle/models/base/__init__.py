"""What every model shares: formulas, periods, estimation, summaries and saving."""
