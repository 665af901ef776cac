"""The `video` model."""
