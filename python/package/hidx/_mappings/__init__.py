"""The indexes that act as mappings from bytes to bytes."""
