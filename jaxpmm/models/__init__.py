"""Statistical models: formulas, the normal model, samplers and the bootstrap."""
