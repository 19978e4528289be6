# Pooling and whole analyses, by mice, mitml and pan.

pooled_terms <- function(fits, columns = c("estimate", "std_error", "df", "riv", "fmi")) {
  pooled <- pool(fits)$pooled
  pooled$std_error <- sqrt(pooled$t)
  setNames(lapply(seq_len(nrow(pooled)), function(i) as.list(pooled[i, columns])), pooled$term)
}

part("nhanes2_completed", "linear: chl ~ age + bmi; tests drop age (mitml: D1 with Reiter df, D2 on Wald statistics)",
     c("mice", "mitml"), function() {
  long <- read_reference("nhanes2_completed.csv")
  sets <- split(long, long$imputation)
  full <- lapply(sets, function(set) lm(chl ~ age + bmi, set))
  null <- lapply(sets, function(set) lm(chl ~ bmi, set))
  test <- function(...) setNames(as.list(testModels(full, null, ...)$test[1:4]), c("F", "df1", "df2", "p_value"))
  list(terms = pooled_terms(as.mira(full)), D1 = test(method = "D1", df.com = df.residual(full[[1]])),
       D2 = test(method = "D2", use = "wald"), D3 = test(method = "D3"),
       r_squared = pool.r.squared(as.mira(full))[1])
})

part("airquality", "linear: Ozone ~ Solar + Wind + Temp; pmm; m = 400", "mice", function() {
  sets <- mice(read_reference("airquality.csv"), m = 400, maxit = 10, seed = 1, printFlag = FALSE)
  list(terms = pooled_terms(with(sets, lm(Ozone ~ Solar + Wind + Temp))))
})

pbc_cox <- function(log_terms) {
  d <- read_reference("pbc.csv")
  d$id <- d$trt <- NULL
  for (name in c("ascites", "hepato", "spiders")) d[[name]] <- factor(d[[name]])
  d$stage <- ordered(d$stage)
  d$H <- nelsonaalen(d, time, death)
  if (log_terms) d <- transform(d, lbili = log(bili), lcopper = log(copper))
  method <- make.method(d)
  predictors <- make.predictorMatrix(d)
  predictors[, "time"] <- 0
  if (log_terms) {
    method["lcopper"] <- "~I(log(copper))"
    predictors["copper", "lcopper"] <- 0
  }
  sets <- mice(d, m = 200, maxit = 10, method = method, predictorMatrix = predictors, seed = 1, printFlag = FALSE)
  list(terms = pooled_terms(with(sets, coxph(Surv(time, death) ~ age + edema + log(bili) + albumin + log(copper) + ascites))))
}

part("pbc", paste("cox: Surv(time, death) ~ age + edema + log(bili) + albumin + log(copper) + ascites; pmm, logistic,",
                  "ordinal; all columns but id and trt, Nelson-Aalen hazard in place of time; m = 200"),
     c("mice", "survival"), function() pbc_cox(FALSE))

part("pbc_log_terms", "as pbc, with log(bili) and a passive log(copper) among the predictors; m = 200",
     c("mice", "survival"), function() pbc_cox(TRUE))

part("brandsma", "mixed: lpo ~ iqv + ses + (1 | sch); joint two-level normal; m = 50", c("mitml", "pan", "lme4"), function() {
  drawn <- panImpute(read_reference("brandsma.csv"), formula = lpo + iqv + ses ~ 1 + (1 | sch),
                     n.burn = 1000, n.iter = 100, m = 50, seed = 1, silent = TRUE)
  pooled <- testEstimates(with(mitmlComplete(drawn), lmer(lpo ~ iqv + ses + (1 | sch))), extra.pars = TRUE)
  list(terms = apply(pooled$estimates, 1, function(row) list(estimate = row[[1]], std_error = row[[2]])),
       variances = as.list(pooled$extra.pars[, 1]))
})
