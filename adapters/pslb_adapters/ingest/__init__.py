"""The steps that every source shares: named records, validation, de-duplication and stream time."""
