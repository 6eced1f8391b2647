"""Model files: a model, its data and its sampler's settings, in TOML."""
