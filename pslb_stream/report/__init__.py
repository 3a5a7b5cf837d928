"""From sums to a `Status`: its figures, the policy on holds, and the words for what to do."""
