"""The live service: assignments, rewards and events over HTTP, kept in SQLite."""
