# Brathen's (2006) deletion experiments on simulated fetal growth, by lme4 and pan.
# A shift is the change from the fit to the undeleted data, in Table 18's standard errors.

women <- 320
coefficients <- c(66.6775, 2.5305, -0.0122, 0.0277, 0.1495, 0.2088, -1.9599, 0.0117, 0.0210, -0.1682)
errors <- c(1.5559, 0.1468, 0.00176, 0.2269, 0.0409, 0.0440, 0.5615, 0.00369, 0.00413, 0.0507)
every_term <- ~ t + I(t^2) + sex + age + bmi + lbw + t:age + t:bmi + t:lbw

fetal_growth <- function() {
  d <- expand.grid(visit = 1:4, woman = seq_len(women))
  own <- function(x) x[d$woman]
  d$t <- c(16.76, 24.62, 32.47, 36.63)[d$visit] + rnorm(nrow(d)) - 27.62
  d$sex <- own(rbinom(women, 1, 0.5))
  d$lbw <- own(rbinom(women, 1, 0.08))
  d$age <- own(rnorm(women, 28.6, 3.7))
  d$bmi <- c(22.04, 23.88, 25.24, 26.42)[d$visit] + 3.1 * own(rlnorm(women, 0, 0.4) - 1.083) / 0.451 + rnorm(nrow(d), 0, 0.5)
  level <- rnorm(women)
  slope <- 0.93 * level + sqrt(1 - 0.93^2) * rnorm(women)
  d$mad <- drop(model.matrix(every_term, d) %*% coefficients) + 2.4 * own(level) + 0.19 * own(slope) * d$t + rnorm(nrow(d), 0, 2.33)
  d
}

deleted <- function(d, mechanism) {
  if (mechanism == "patterns") {
    pattern <- sample(8, women, TRUE, c(320, 18, 16, 15, 11, 60, 11, 24))[d$woman]
    lacks <- function(visits) mapply(`%in%`, d$visit, visits[pattern])
    d$mad[lacks(list(0, 2, 0, 0, c(2, 4), 2:4, 0, 4))] <- NA
    d$bmi[lacks(list(0, 0, 2, 3, 0, 0, 4, 4))] <- NA
    return(d)
  }
  score <- switch(mechanism, MCAR = runif(nrow(d)), MAR = d$bmi, d$mad)
  gone <- ave(-score, d$visit, FUN = rank) <= c(10, 74, 67, 77)[d$visit]
  if (mechanism == "MNAR2") gone <- gone & d$bmi > ave(d$bmi, d$visit)
  d$mad[gone] <- NA
  d
}

complete_women <- function(d) d[!d$woman %in% d$woman[is.na(d$mad)], ]

# Estimates in column 1 and standard errors in column 2. The start is the generating covariance, to save time.
fit <- function(d, reml = TRUE) {
  model <- lmer(update(every_term, mad ~ . + (1 + t | woman)), d, REML = reml, start = c(1.03, 0.076, 0.03),
                control = lmerControl(calc.derivs = FALSE, check.conv.singular = "ignore"))
  cbind(fixef(model), sqrt(diag(chol2inv(getME(model, "RX")))) * sigma(model))
}

against <- function(name, found, whole) {
  setNames(c((found[, 1] - whole[, 1]) / errors, found[, 2] / whole[, 2]),
           paste0(name, ": ", rep(c("shift", "SE ratio"), each = 10), " of B", 0:9))
}

part("brathen_likelihood", "REML on undeleted data and complete cases, and ML on all observed values; 100 data sets",
     "lme4", function() {
  draws <- replicate(100, {
    d <- fetal_growth()
    whole <- fit(d)
    gapped <- sapply(c("MCAR", "MAR", "MNAR1", "MNAR2"), deleted, d = d, simplify = FALSE)
    direct <- function(name) against(paste("ML,", name), fit(gapped[[name]], FALSE), whole)
    complete <- function(name) against(paste("CC,", name), fit(complete_women(gapped[[name]])), whole)
    c(setNames(whole[, 2], paste0("standard error of B", 0:9)),
      setNames(100 * tapply(d$mad > c(46, 67.5, 96.5, 109.5)[d$visit], d$visit, mean), paste("% of MAD above the cut at visit", 1:4)),
      direct("MCAR")[15], complete("MCAR")[15], direct("MAR")[c(2, 9)], complete("MAR")[c(2, 9)],
      direct("MNAR1")[c(6, 9)], direct("MNAR2")[c(6, 9)],
      "MNAR1: complete women" = nrow(complete_women(gapped$MNAR1)) / 4,
      "MNAR2: complete women" = nrow(complete_women(gapped$MNAR2)) / 4)
  })
  list(values = simulated(draws))
})

# pan's Gibbs sampler with a random intercept and slope, then Rubin's rules. The priors have the fewest df that are
# proper, and their scales are the generating variances.
imputed_fit <- function(d, fixed, m = 5) {
  responses <- c("mad", if (anyNA(d$bmi)) "bmi")
  r <- length(responses)
  x <- model.matrix(fixed, d)
  prior <- list(a = r, Binv = r * diag(c(2.33, 0.5)[1:r]^2, r), c = 2 * r, Dinv = 2 * r * diag(c(2.4, 0.19, 3.1, 0.02)[1:(2 * r)]^2))
  run <- function(...) pan(as.matrix(d[responses]), d$woman, x, seq_len(ncol(x)), match(c("(Intercept)", "t"), colnames(x)),
                           prior, seed = sample(1e6, 1), ...)
  state <- run(iter = 200)
  fits <- vapply(seq_len(m), function(i) {
    state <<- run(iter = 40, start = state$last)
    d[responses] <- state$y
    fit(d)
  }, matrix(0, 10, 2))
  cbind(rowMeans(fits[, 1, ]), sqrt(rowMeans(fits[, 2, ]^2) + (1 + 1 / m) * apply(fits[, 1, ], 1, var)))
}

part("brathen_imputation", "two-level imputation under models A and B, m = 5; 40 data sets", c("lme4", "pan"), function() {
  a <- ~ lbw + t + I(t^2)
  b <- ~ t + I(t^2) + sex + bmi + age + lbw
  draws <- replicate(40, {
    d <- fetal_growth()
    whole <- fit(d)
    found <- function(name, mechanism, fixed) against(name, imputed_fit(deleted(d, mechanism), fixed), whole)
    c(found("model A", "patterns", a)[c(5, 8, 11:20)],
      found("model A with every term", "patterns", update(a, ~ . + sex + age + age:t + lbw:t))[c(5, 8)],
      found("model B, MAR", "MAR", b)[c(2, 9)], found("model B with interactions, MAR", "MAR", every_term)[c(2, 9)],
      found("model B, MCAR", "MCAR", b)[15])
  })
  list(values = simulated(draws))
})
