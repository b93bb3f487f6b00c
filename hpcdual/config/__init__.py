"""The config file: `schema` says what it may hold, and `loading` reads it."""
