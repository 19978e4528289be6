"""The simulations of the five theses whose methods imputeflow implements. Each module's `checks()` reruns them."""
