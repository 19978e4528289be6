# The Mayo Clinic study of primary biliary cirrhosis: 418 patients, of whom 106 were followed
# outside the trial and lack most measurements (Fleming and Harrington 1991).
name: pbc
data:
  path: data/pbc.csv
  id: id
  columns:
    stage: {type: ordinal, levels: [1, 2, 3, 4]}
    chol: {type: continuous, min: 0}
    copper: {type: continuous, min: 0}
expectations: ../expectations/pbc.json
imputation:
  m: 40
  seed: 1
  exclude: [trt]  # Empty for those who were not randomised, so there is no value to recover.
analyses:
  primary:
    model: cox
    formula: Surv(time, death) ~ age + edema + log(bili) + albumin + log(copper) + ascites
