"""The observation model, y[t] ~ Poisson(signal · h(t − depth) + background / bins), and evidence under it."""
