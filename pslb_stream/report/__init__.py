"""From sums to a `Status`: verdicts, advice, and checks on the declarations and the data."""
