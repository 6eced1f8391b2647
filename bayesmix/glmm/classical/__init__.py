"""Classical estimators, on the design and kernels of the sampler."""
