"""Photons along a satellite's track."""
