# Prints `pbc_log_terms` of references.json (mice 3.15.0, survival 3.5-3). Run it from the project's root.
suppressMessages({library(mice); library(survival)})
d <- read.csv("configs/data/pbc.csv")
d$id <- d$trt <- NULL
for (name in c("sex", "ascites", "hepato", "spiders")) d[[name]] <- factor(d[[name]])
d$stage <- ordered(d$stage)
d$H <- nelsonaalen(d, time, death)
d$lbili <- log(d$bili)
d$lcopper <- log(d$copper)
method <- make.method(d)
method["lcopper"] <- "~I(log(copper))"
predictors <- make.predictorMatrix(d)
predictors[, "time"] <- 0
predictors["copper", "lcopper"] <- 0
sets <- mice(d, m = 200, maxit = 10, method = method, predictorMatrix = predictors, seed = 1, printFlag = FALSE)
fits <- with(sets, coxph(Surv(time, death) ~ age + edema + log(bili) + albumin + log(copper) + ascites))
print(summary(pool(fits)), digits = 6)
