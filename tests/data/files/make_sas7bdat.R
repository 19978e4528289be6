# Writes clean.sas7bdat (haven 2.5.1): the table of tests/data/forms.py, with a special missing value.
table <- data.frame(
  subject = c("001", "002", "003", "010", "011", "012"),
  seen = as.Date(c("2024-01-15", "2024-02-03", NA, "2024-04-05", "2024-06-30", "2024-12-01")),
  age = c(54, 61, 47, 70, 39, 72),
  cost = c(1234.5, haven::tagged_na("A"), 15400, -2.25, 980.75, 1250000.5),
  severity = c("None", "Mild", "Severe", "Mild", "", "Mild"),
  city = c("Z\u00fcrich", "Orl\u00e9ans", "Paris, Nord", "Z\u00fcrich", "Z\u00fcrich", 'The "Hub"')
)
attr(table$age, "label") <- "Age in years"
haven::write_sas(table, "clean.sas7bdat")
