"""Finding changepoints and recognising regimes that return."""
