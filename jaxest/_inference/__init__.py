"""What a fit's optimum implies: standard errors, checks of residuals and predictions."""
