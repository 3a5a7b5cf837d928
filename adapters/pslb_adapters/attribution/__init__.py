"""The two executors of the attribution policy: DuckDB for files, and SQLite for live streams."""
