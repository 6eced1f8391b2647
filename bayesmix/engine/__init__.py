"""The compiled sampler for latent Gaussian models: its layout, chains and warm-up."""
