"""The directed checks that concern a GLMM's family."""
