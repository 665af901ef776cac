"""The `layers` model."""
