"""Running any sampler: options, threads, tasks, checkpoints and progress."""
