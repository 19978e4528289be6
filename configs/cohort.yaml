# A cohort paper from the Mayo Clinic study of primary biliary cirrhosis (Fleming and Harrington 1991). The exposure,
# an enlarged liver, was not recorded in 106 of the 418 patients.
name: cohort
data:
  path: data/pbc.csv
  id: id
  columns:
    time: {label: Days of follow-up}
    hepato: {label: Liver, value_labels: {0: Normal, 1: Enlarged}}
    age: {label: "Age, years"}
    sex: {label: Sex, value_labels: {f: Female, m: Male}}
    bili: {label: "Bilirubin, mg/dl"}
    albumin: {label: "Albumin, g/dl"}
    stage: {label: Histological stage, type: ordinal, levels: [1, 2, 3, 4]}
    chol: {label: "Cholesterol, mg/dl", type: continuous, min: 0}
imputation: {m: 30, seed: 1, exclude: [trt]}
table_one:
  columns: [age, sex, bili, albumin, chol, stage]
  by: hepato
analyses:
  primary:
    model: cox
    formula: Surv(time, death) ~ C(hepato) + age + sex + log(bili) + albumin
    margins:
      liver: {by: hepato, times: [1826, 3652]}
  weighted:
    model: kaplan_meier
    formula: Surv(time, death) ~ hepato
    times: [1826, 3652]
    propensity: {formula: hepato ~ age + sex + log(bili) + albumin, target: overlap}
