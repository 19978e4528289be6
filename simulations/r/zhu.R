# Zhu's (2016) three dependent counts, imputed by SRMI and Block SRMI with Poisson and quasi-likelihood models.

truth <- c(log(2), -1, 0.3, -2, 0.5, 0.1)
estimands <- c("y1 intercept", "y2 intercept", "y2 on y1", "y3 intercept", "y3 on y1", "y3 on y2")

counts <- function(n) {
  y1 <- rpois(n, 2)
  y2 <- rpois(n, exp(-1 + 0.3 * y1))
  y3 <- rpois(n, exp(-2 + 0.5 * y1 + 0.1 * y2))
  odds <- cbind(-1.6 + 0.8 * y2 + 0.7 * y3, -2.1 + 0.8 * y1 + 0.8 * y3, -2.3 + 0.9 * y1 + 0.8 * y2,
                -1 + 1.2 * y3, -1.7 + 1.5 * y1, -1.8 + 1.4 * y2)
  group <- sample(6, n, TRUE, c(1, 1, 1, 3, 2, 2))
  lost <- rbind(diag(3), c(1, 1, 0), c(0, 1, 1), c(1, 0, 1))[group, ] * (runif(n) < plogis(odds[cbind(1:n, group)]))
  replace(cbind(y1, y2, y3), lost == 1, NA)
}

# Quasi-likelihood by iterated weighted least squares. `mean` turns the linear predictor into a mean that is allowed.
scoring <- function(x, y, link, variance, mean = link$linkinv) {
  mu <- mean(link$linkfun((y + base::mean(y)) / 2))
  linear <- link$linkfun(mu)
  for (i in 1:25) {
    slope <- link$mu.eta(linear)
    weight <- slope / sqrt(variance(mu))
    root <- chol(crossprod(x * weight))
    b <- chol2inv(root) %*% crossprod(x * weight, weight * (linear + (y - link$linkinv(linear)) / slope))
    before <- linear
    linear <- drop(x %*% b)
    mu <- mean(linear)
    if (max(abs(linear - before)) < 1e-3) break
  }
  list(b = drop(b), root = root, pearson = sum((y - mu)^2 / variance(mu)), df = nrow(x) - ncol(x))
}

drawn_line <- function(fit, new, dispersion = 1) drop(new %*% (fit$b + sqrt(dispersion) * backsolve(fit$root, rnorm(ncol(new)))))
log_link <- make.link("log")
x_log_y <- function(x, y) ifelse(x == 0, 0, x * log(y))
softmax <- function(a) proportions(exp(a - a[cbind(seq_len(nrow(a)), max.col(a, "first"))]), 1)
pick <- function(grid, log_mass) grid[max.col(log_mass - log(rexp(length(log_mass))), "first")]

poisson_draw <- function(x, y, new) rpois(nrow(new), exp(drawn_line(scoring(x, y, log_link, identity), new)))

# As printed: an identity link, V = mu (1 - c mu), and a mass proportional to exp(-deviance / (2 dispersion)).
printed_draw <- function(c, least = 0) function(x, y, new) {
  clip <- function(mu) pmin(pmax(mu, 0.01), 0.99 / c)
  fit <- scoring(x, y, make.link("identity"), function(mu) mu * (1 - c * mu), clip)
  dispersion <- fit$pearson / rchisq(1, fit$df)
  grid <- least:min(floor(1 / c), 60)
  half_deviance <- outer(clip(drawn_line(fit, new, dispersion)), grid, function(mu, y) {
    x_log_y(y, y / mu) + if (c == 0) mu - y else x_log_y(1 / c - y, (1 - c * y) / (1 - c * mu))
  })
  pick(grid, -half_deviance / dispersion)
}

two_part_draw <- function(x, y, new) {
  chance <- plogis(drawn_line(scoring(x, y > 0, make.link("logit"), function(mu) mu * (1 - mu)), new))
  rbinom(nrow(new), 1, chance) * printed_draw(0.01, 1)(x[y > 0, , drop = FALSE], y[y > 0], new)
}

# A log link, V = mu, the saddlepoint factor, and a tilt that makes the mean mu. Draws stop at three times the largest count.
corrected_draw <- function(x, y, new, largest) {
  fit <- scoring(x, y, log_link, identity)
  dispersion <- fit$pearson / rchisq(1, fit$df)
  mu <- pmin(exp(drawn_line(fit, new, dispersion)), 2 * largest)
  distinct <- unique(mu)
  grid <- 0:(3 * largest)
  log_mass <- outer(distinct, grid, function(mu, y) x_log_y(y, y) - y - lfactorial(y) - (x_log_y(y, y / mu) + mu - y) / dispersion)
  for (i in 1:30) {
    mass <- softmax(log_mass)
    mean <- drop(mass %*% grid)
    step <- pmin(pmax((distinct - mean) / (drop(mass %*% grid^2) - mean^2), -1), 1)
    log_mass <- log_mass + outer(step, grid)
    if (max(abs(step)) < 1e-3) break
  }
  pick(grid, log_mass[match(mu, distinct), , drop = FALSE])
}

# `terms(y, j, has)` gives column j's predictors from the columns `has`, and `draw(j, has)` its model.
# A block is the rows that lack j and the same later columns. Repaired blocks are fitted to every row.
chain <- function(gapped, terms, draw, blocks = FALSE, repaired = FALSE) {
  y <- gapped
  gone <- is.na(gapped)
  largest <- apply(gapped, 2, max, na.rm = TRUE)
  for (iteration in 1:20) for (j in 1:3) {
    later <- seq_len(3) > j
    omitted <- t(t(gone) & later & blocks | later & iteration == 1)
    for (rows in split(which(gone[, j]), (omitted %*% c(1, 2, 4))[gone[, j]])) {
      has <- setdiff(which(!omitted[rows[1], ]), j)
      x <- cbind(rep(1, nrow(y)), terms(y, j, has))
      fitted <- !gone[, j] | repaired & iteration > 1 & length(has) < 2
      arguments <- list(x[fitted, , drop = FALSE], y[fitted, j], x[rows, , drop = FALSE])
      y[rows, j] <- do.call(draw(j, has), c(arguments, if (repaired) largest[[j]]))
    }
    if (!isTRUE(mean(y[gone[, j], j]) < 1e6)) stop("The chain diverged.")
  }
  if (any(colSums(y * gone) / colSums(gone) > 10 * largest)) stop("The chain diverged.")
  y
}

main_effects <- function(y, j, has) y[, has]
improved <- function(y, j, has) {
  if (j > 1) return(y[, has])
  cbind(y[, has]^(1 / 3), (1 + y[, has])^-3, if (3 %in% has) log1p(y[, 3]) * (y[, 3] < 5),
        if (length(has) == 2) (y[, 2] * y[, 3])^(1 / 3))
}
with_product <- function(y, j, has) cbind(y[, has], if (j < 3 && length(has) == 2) y[, has[1]] * y[, has[2]])
logged <- function(y, j, has) if (j == 3) y[, has] else cbind(y[, intersect(has, 1)], log1p(y[, setdiff(has, 1)]))
always <- function(draw) function(j, has) draw
quasi <- function(blocks) function(j, has) {
  whole <- !blocks || length(has) != 1
  if (j == 1) printed_draw(if (whole) 0.16 else if (has == 2) 0.23 else 0.31) else if (j == 2 && whole) two_part_draw else printed_draw(0)
}

biases <- function(y) {
  line <- function(j) glm.fit(cbind(1, y[, seq_len(j - 1), drop = FALSE]), y[, j], family = poisson())$coefficients
  c(line(1), line(2), line(3)) - truth
}

# A chain that diverges gives NA.
attempt <- function(answer, size) tryCatch(suppressWarnings(answer), error = function(error) rep(NA, size))

part("zhu_design", "the shares of missing values, in a million rows", character(), function() {
  gone <- is.na(counts(1e6))
  list(values = as.list(setNames(c(colMeans(gone), mean(rowSums(gone) == 0)),
                                 c(sprintf("share of y%d missing", 1:3), "share of complete rows"))))
})

part("zhu_divergence", "the share of SRMI chains that diverge within 20 iterations; n = 1000", character(), function() {
  diverges <- function(terms) replicate(200, anyNA(attempt(chain(counts(1000), terms, always(poisson_draw)), 1)))
  list(values = simulated(rbind("SRMI, poor" = diverges(main_effects), "SRMI, improved" = diverges(improved))))
})

part("zhu_biases", "biases of the three Poisson regressions; n = 1000, m = 1, 20 iterations; diverged chains left out",
     character(), function() {
  methods <- list(
    "complete cases" = na.omit,
    "Block SRMI, poor" = function(y) chain(y, main_effects, always(poisson_draw), TRUE),
    "Block SRMI, improved" = function(y) chain(y, improved, always(poisson_draw), TRUE),
    "SRMI, quasi" = function(y) chain(y, with_product, quasi(FALSE)),
    "Block SRMI, quasi" = function(y) chain(y, with_product, quasi(TRUE), TRUE),
    "Block SRMI, repaired" = function(y) chain(y, logged, always(corrected_draw), TRUE, TRUE))
  draws <- replicate(150, {
    y <- counts(1000)
    unlist(lapply(methods, function(method) attempt(biases(method(y)), 6)), use.names = FALSE)
  })
  rownames(draws) <- paste0(rep(names(methods), each = 6), ": ", estimands)
  list(values = simulated(draws))
})
