"""The directed checks of a model with linear predictors."""
