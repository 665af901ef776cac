"""The engines that fit a model. Each model lists its own in order of preference, and `FitRequest` chooses one."""
