"""From valid events to the sums that rules and trackers see."""
