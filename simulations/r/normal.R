# Incomplete normal data: Little's test, Buck's variance, and Zhang's (2001) ante-dependence models.

# The mean and covariance of the entries `u` of a normal row, given that the rest equal y's.
conditional <- function(y, u, mu, S) {
  if (all(u)) return(list(mean = mu, covariance = S))
  slopes <- solve(S[!u, !u, drop = FALSE], S[!u, u, drop = FALSE])
  list(mean = mu[u] + drop((y[!u] - mu[!u]) %*% slopes), covariance = S[u, u] - S[u, !u, drop = FALSE] %*% slopes)
}

lags <- function(j, order) tail(seq_len(j - 1), order)

# The covariance in which each visit has S's regression on its last `order` visits, and depends on no other.
project <- function(S, order) {
  steps <- diag(ncol(S))
  residual <- diag(S)
  for (j in seq_len(ncol(S))) {
    l <- lags(j, order)
    if (!length(l)) next
    steps[j, l] <- -solve(S[l, l], S[l, j])
    residual[j] <- sum(steps[j, ] * S[, j])
  }
  solve(crossprod(steps / sqrt(residual)))
}

# Maximum likelihood by EM, with a mean for each group and one covariance. The deviance has no 2 pi term.
em <- function(y, group = rep(1, nrow(y)), order = ncol(y) - 1) {
  mu <- rowsum(y, group, na.rm = TRUE) / rowsum(1 * !is.na(y), group)
  S <- diag(apply(y, 2, var, na.rm = TRUE))
  repeat {
    filled <- y
    extra <- 0 * S
    for (i in which(!complete.cases(y))) {
      u <- is.na(y[i, ])
      law <- conditional(y[i, ], u, mu[group[i], ], S)
      filled[i, u] <- law$mean
      extra[u, u] <- extra[u, u] + law$covariance
    }
    before <- c(mu, S)
    mu <- rowsum(filled, group) / tabulate(group)
    S <- project((crossprod(filled - mu[group, ]) + extra) / nrow(y), order)
    if (max(abs(c(mu, S) - before)) < 1e-8) break
  }
  deviance <- sum(vapply(which(rowSums(!is.na(y)) > 0), function(i) {
    o <- !is.na(y[i, ])
    log(det(S[o, o, drop = FALSE])) + mahalanobis(y[i, o], mu[group[i], o], S[o, o, drop = FALSE])
  }, 0))
  list(mu = mu, S = S, deviance = deviance)
}

part("little", "Little's (1988) test on airquality, with the ML covariance", character(), function() {
  y <- as.matrix(read_reference("airquality.csv"))
  fit <- em(y)
  each <- vapply(split(seq_len(nrow(y)), apply(is.na(y), 1, paste, collapse = "")), function(rows) {
    o <- !is.na(y[rows[1], ])
    c(length(rows) * mahalanobis(colMeans(y[rows, o, drop = FALSE]), fit$mu[1, o], fit$S[o, o]), sum(o))
  }, c(0, 0))
  statistic <- sum(each[1, ])
  df <- sum(each[2, ]) - ncol(y)
  list(values = list(statistic = statistic, df = df, p_value = pchisq(statistic, df, lower.tail = FALSE)))
})

part("ali", "the variance of x4 that Buck's method loses in pattern 3, from lm on the complete rows", character(), function() {
  d <- read_reference("ali_pattern3.csv")[-1]
  whole <- na.omit(d)
  lost <- vapply(which(is.na(d$x4)), function(i) var(resid(lm(reformulate(names(d)[!is.na(d[i, ])], "x4"), whole))), 0)
  list(values = list(lost_variance = sum(lost) / nrow(d)))
})

pmdd <- function() {
  d <- read_reference("zhang_pmdd.csv")
  list(y = as.matrix(d[c("baseline", "cycle1", "cycle2", "cycle3")]), arm = as.integer(d$trt))
}

# Rubin's rules, with Barnard and Rubin's df where the complete data have `complete` df.
rubin <- function(estimates, variances, complete = Inf) {
  m <- length(estimates)
  between <- (1 + 1 / m) * var(estimates)
  total <- mean(variances) + between
  observed <- if (is.finite(complete)) complete * (complete + 1) / (complete + 3) * (1 - between / total) else Inf
  list(estimate = mean(estimates), std_error = sqrt(total), df = 1 / ((between / total)^2 / (m - 1) + 1 / observed))
}

part("zhang_likelihood", "the PMDD trial: ML fits of each order, and Table 8.3.2 pooled with 80 df", character(), function() {
  d <- pmdd()
  values <- list()
  for (groups in 1:2) for (order in 0:3) {
    fit <- em(d$y, pmin(d$arm, groups), order)
    size <- 4 * groups + (order + 1) * (8 - order) / 2
    values[[sprintf("aic, %d arms, order %d", groups, order)]] <- fit$deviance + 2 * size
    if (groups == 2) values[[sprintf("bic, 2 arms, order %d", order)]] <- fit$deviance + log(nrow(d$y)) * size
  }
  values[outer(c("P", "T"), colnames(d$y), function(arm, visit) paste0("mean, ", arm, ", ", visit))] <- fit$mu
  printed <- list(
    "proposed method" = cbind(c(6.4541, 1.5086, 9.1071, 11.629, 8.8247), c(8.5714, 8.8088, 9.1620, 9.5836, 9.2003)),
    "MCMC" = cbind(c(3.1923, 10.566, 4.8054, 10.848, 7.5672), c(9.4487, 9.2746, 9.2848, 9.0939, 8.8805)),
    "predictive model" = cbind(c(5.9507, -1.9748, 7.9111, 8.0952, 9.0832), c(9.3626, 9.5625, 10.605, 9.5657, 9.8795)))
  values[paste("df,", names(printed))] <- lapply(printed, function(x) rubin(x[, 1], x[, 2]^2, 80)$df)
  list(values = values)
})

# A draw of a normal regression's parameters, under a prior flat in the slopes and in log variance.
draw_line <- function(x, y, centre = solve(crossprod(x), crossprod(x, y))) {
  sd <- sqrt(sum((y - x %*% centre)^2) / rchisq(1, nrow(x) - ncol(x)))
  list(slopes = drop(centre + sd * backsolve(chol(crossprod(x)), rnorm(ncol(x)))), sd = sd)
}

dummies <- function(group) outer(group, seq_len(max(group)), "==") * 1

# Visit by visit, each from its earlier visits. With `fit`, the regressions are centred on its moments.
impute_in_order <- function(y, group, order, fit = NULL) {
  for (j in seq_len(ncol(y))) {
    u <- is.na(y[, j])
    if (!any(u)) next
    l <- lags(j, order)
    x <- cbind(dummies(group), y[, l])
    line <- if (is.null(fit)) draw_line(x[!u, , drop = FALSE], y[!u, j]) else {
      slopes <- if (length(l)) solve(fit$S[l, l], fit$S[l, j]) else numeric()
      draw_line(x[!u, , drop = FALSE], y[!u, j], c(fit$mu[, j] - fit$mu[, l, drop = FALSE] %*% slopes, slopes))
    }
    y[u, j] <- x[u, , drop = FALSE] %*% line$slopes + rnorm(sum(u), sd = line$sd)
  }
  y
}

# Data augmentation: every `spacing`th completed table of one chain.
augment <- function(y, group, order, m, spacing = 10) {
  filled <- impute_in_order(y, group, order)
  p <- ncol(y)
  patterns <- split(seq_len(nrow(y)), is.na(y) %*% 2^seq_len(p))
  patterns <- patterns[names(patterns) != "0"]
  step <- function() {
    steps <- diag(p)
    intercepts <- matrix(0, max(group), p)
    sds <- numeric(p)
    for (j in seq_len(p)) {
      line <- draw_line(cbind(dummies(group), filled[, lags(j, order)]), filled[, j])
      intercepts[, j] <- head(line$slopes, max(group))
      steps[j, lags(j, order)] <- -tail(line$slopes, -max(group))
      sds[j] <- line$sd
    }
    mu <- t(solve(steps, t(intercepts)))
    precision <- crossprod(steps / sds)
    for (rows in patterns) {
      u <- is.na(y[rows[1], ])
      centre <- mu[group[rows], , drop = FALSE]
      pull <- precision[u, !u, drop = FALSE] %*% t(y[rows, !u, drop = FALSE] - centre[, !u, drop = FALSE])
      noise <- backsolve(chol(precision[u, u]), matrix(rnorm(sum(u) * length(rows)), sum(u)))
      filled[rows, u] <<- centre[, u] + t(noise - solve(precision[u, u], pull))
    }
  }
  for (i in 1:100) step()
  lapply(seq_len(m), function(i) {
    for (i in seq_len(spacing)) step()
    filled
  })
}

part("zhang_effects", "the PMDD trial: ANCOVA of the mean of the cycles, placebo less active; m = 4000", character(), function() {
  d <- pmdd()
  m <- 4000
  fit <- em(d$y, d$arm)
  in_each_arm <- function() {
    own <- lapply(1:2, function(arm) augment(d$y[d$arm == arm, ], rep(1, sum(d$arm == arm)), 3, m, 5))
    lapply(seq_len(m), function(i) rbind(own[[1]][[i]], own[[2]][[i]])[order(order(d$arm)), ])
  }
  sets <- list(
    "sequential, order 1" = replicate(m, impute_in_order(d$y, d$arm, 1, fit), simplify = FALSE),
    "augmentation, order 1" = augment(d$y, d$arm, 1, m, 5),
    "predictive model" = replicate(m, impute_in_order(d$y, d$arm, 3), simplify = FALSE),
    "augmentation in each arm" = in_each_arm())
  values <- list()
  for (method in names(sets)) {
    fits <- vapply(sets[[method]], function(y) {
      line <- lm.fit(cbind(1, y[, 1], d$arm == 1), rowMeans(y[, -1]))
      c(line$coefficients[3], sum(line$residuals^2) / line$df.residual / line$qr$qr[3, 3]^2)
    }, c(0, 0))
    values[paste0(method, c(": estimate", ": std_error"))] <- rubin(fits[1, ], fits[2, ])[1:2]
  }
  list(values = values)
})

part("zhang_simulations", "the MSE of S12 S23 / S22 under S1; the sequential method's coverage when visit 3 predicts dropout at 2",
     character(), function() {
  S <- matrix(c(1, 0.193, 0.0109, 0.193, 2, 0.113, 0.0109, 0.113, 3), 3)
  sample <- rWishart(200000, 29, S) / 30
  mse <- simulated(rbind(mse = (sample[1, 2, ] * sample[2, 3, ] / sample[2, 2, ] - S[1, 3])^2))
  covered <- replicate(4000, {
    y <- matrix(rnorm(600), 200) %*% chol(0.8^abs(outer(1:3, 1:3, "-")))
    y[y[, 3] > 0 & runif(200) < 0.6, 2] <- NA
    # Only visit 2 is incomplete, so ML needs no iteration: its regression on the others, and their moments.
    line <- lm.fit(cbind(1, y[, -2])[!is.na(y[, 2]), ], na.omit(y[, 2]))
    expected <- cbind(y[, 1], cbind(1, y[, -2]) %*% line$coefficients, y[, 3])
    fit <- list(mu = t(colMeans(expected)), S = cov.wt(expected, method = "ML")$cov + diag(c(0, mean(line$residuals^2), 0)))
    sets <- replicate(5, impute_in_order(y, rep(1, 200), 1, fit)[, 2])
    pooled <- rubin(colMeans(sets), apply(sets, 2, var) / 200)
    100 * (abs(pooled$estimate) <= qt(0.975, pooled$df) * pooled$std_error)
  })
  list(values = c(mse, simulated(rbind("sequential coverage" = covered))))
})

part("residual_check", "power at 5% of the gap between sorted residuals and normal quantiles: 0.5|Z| + t3, n = 200",
     character(), function() {
  gap <- function(errors) {
    residuals <- lm.fit(cbind(1, matrix(rnorm(400), 200)), errors)$residuals
    mean((sort(residuals) / sqrt(mean(residuals^2)) - qnorm((1:200 - 0.5) / 200))^2)
  }
  cut <- quantile(replicate(10000, gap(rnorm(200))), 0.95)
  list(values = simulated(rbind(power = replicate(10000, gap(0.5 * abs(rnorm(200)) + rt(200, 3)) > cut))))
})
