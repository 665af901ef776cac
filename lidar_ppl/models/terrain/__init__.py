"""Ground, canopy and water along a track."""
