"""What the user declares: the experiment, its metrics, its attribution policy and its steering."""
