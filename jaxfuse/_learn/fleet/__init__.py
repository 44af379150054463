"""Many meters in one long table, each filled by itself."""
