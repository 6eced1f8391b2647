"""What GLMM and PRIMM share: a linear predictor with normal group effects."""
