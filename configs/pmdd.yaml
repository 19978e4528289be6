# A trial in premenstrual dysphoric disorder: 83 patients, placebo (P) against active treatment (T).
# The data are from Zhang (2001). A lower score is better.
name: pmdd
data:
  path: data/zhang_pmdd.csv
  id: obs
imputation:
  m: 40
  seed: 1
  exclude: [subject]
analyses:
  primary: {model: linear, formula: "I((cycle1 + cycle2 + cycle3) / 3) ~ baseline + trt"}
