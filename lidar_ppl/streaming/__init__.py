"""The model `video` on frames as they come: live, and from a recording."""
