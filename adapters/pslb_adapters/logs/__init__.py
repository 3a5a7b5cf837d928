"""Reading the logs that people really have. `replay.Replay` is the way in."""
