"""Imputation that is compatible with the analyses (Bartlett, Seaman, White and Carpenter 2015).

The joint law is p(response | covariates) times each covariate's own model. The second factor proposes a covariate's
values, and the first weights them. Several responses multiply, each given the earlier ones.
"""
