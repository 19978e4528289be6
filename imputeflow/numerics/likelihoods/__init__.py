"""One likelihood for each family. The analyses, the imputation and the trials all fit these."""
