"""Engines that solve models. inference/README.md, in the repository, tells which does what."""
