"""How much source there is, and how much of it each path of an event runs."""
