# The demo's Cox model, with covariates drawn compatibly with it by rejection sampling (Bartlett et al. 2015).

drawn_coefficients <- function(fit) drop(coef(fit) + rnorm(length(coef(fit))) %*% chol(vcov(fit)))

# Proposes until each row's is accepted, with a chance of its Cox likelihood over that likelihood's maximum.
redrawn <- function(d, name, rows, propose) {
  fit <- coxph(Surv(time, death) ~ age + edema + lbili + albumin + lcopper + ascites + sex + stage + platelet + protime, d)
  b <- drawn_coefficients(fit)
  linear <- drop(model.matrix(fit) %*% b)
  steps <- d$death / vapply(d$time, function(t) sum(exp(linear[d$time >= t])), 0)
  baseline <- vapply(d$time, function(t) sum(steps[d$time <= t]), 0)
  others <- linear - b[[name]] * d[[name]]
  for (attempt in 1:20000) {
    proposed <- propose(rows)
    H <- baseline[rows] * exp(others[rows] + b[[name]] * proposed)
    accepted <- runif(length(rows)) < ifelse(d$death[rows] == 1, H * exp(1 - H), exp(-H))
    d[[name]][rows[accepted]] <- proposed[accepted]
    rows <- rows[!accepted]
    if (!length(rows)) break
  }
  d
}

part("pbc_compatible", paste("cox, as pbc; log(copper) normal and ascites logistic, drawn compatibly with the Cox model;",
                             "the few gaps of stage, platelet and protime at their medians; m = 100"),
     c("mice", "survival"), function() {
  given <- transform(read_reference("pbc.csv"), lbili = log(bili), lcopper = log(copper))
  gaps <- lapply(given[c("lcopper", "ascites")], function(x) which(is.na(x)))
  for (name in c(names(gaps), "stage", "platelet", "protime"))
    given[[name]][is.na(given[[name]])] <- median(given[[name]], na.rm = TRUE)
  complete <- c("age", "edema", "lbili", "albumin", "sex", "stage", "platelet", "protime")
  fits <- replicate(100, simplify = FALSE, {
    d <- given
    for (iteration in 1:15) {
      fit <- lm(reformulate(c(complete, "ascites"), "lcopper"), d)
      means <- model.matrix(fit) %*% drawn_coefficients(fit)
      spread <- sqrt(deviance(fit) / rchisq(1, fit$df.residual))
      d <- redrawn(d, "lcopper", gaps$lcopper, function(rows) rnorm(length(rows), means[rows], spread))
      fit <- glm(reformulate(c(complete, "lcopper"), "ascites"), binomial, d)
      chances <- plogis(model.matrix(fit) %*% drawn_coefficients(fit))
      d <- redrawn(d, "ascites", gaps$ascites, function(rows) rbinom(length(rows), 1, chances[rows]))
    }
    coxph(Surv(time, death) ~ age + edema + log(bili) + albumin + log(copper) + ascites, transform(d, copper = exp(lcopper)))
  })
  pooled <- pool(as.mira(fits))$pooled
  list(terms = setNames(Map(function(q, t) list(estimate = q, std_error = sqrt(t)), pooled$estimate, pooled$t), pooled$term))
})
