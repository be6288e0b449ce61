# Accelerated failure time fits. Run from the repository root.
suppressMessages({library(survival); library(jsonlite)})

d <- read.csv("survform/datasets/data/lung.csv")
i <- seq_len(nrow(d))
d$dead <- as.numeric(d$status == 2)
d$w <- 0.5 + (i %% 7) / 4
d$count <- 1 + i %% 3
d$family <- i %% 40
d$shift <- (i %% 5) / 10
# Deaths are seen at visits 90 days apart, except in every fourth row.
hidden <- d$dead == 1 & i %% 4 != 0
d$left <- ifelse(hidden, 90 * (d$time %/% 90), d$time)
d$right <- ifelse(hidden, d$left + 90, ifelse(d$dead == 1, d$time, NA))
d$left[d$left == 0] <- NA
new <- data.frame(age = c(50, 70), sex = 1:2)
rows <- 1:24
tight <- survreg.control(rel.tolerance = 1e-13, maxiter = 200)
mixed <- Surv(left, right, type = "interval2") ~ age + sex

out <- list(version = as.character(packageVersion("survival")))
for (dist in c("weibull", "exponential", "lognormal", "loglogistic")) {
  run <- function(formula, ...) eval(substitute(survreg(formula, d, dist = dist, control = tight, ...)))
  fits <- list(
    right = run(Surv(time, dead) ~ age + sex),
    left = run(Surv(time, dead, type = "left") ~ age + sex),
    mixed = run(mixed),
    counts = run(mixed, weights = count),
    weights = run(Surv(time, dead) ~ age + sex, weights = w, robust = TRUE),
    cluster = run(Surv(time, dead) ~ age + sex, cluster = family),
    mixed_cluster = run(mixed, cluster = family),
    offset = run(Surv(time, dead) ~ age + sex + offset(shift)),
    no_intercept = run(Surv(time, dead) ~ age + sex - 1))
  if (dist != "exponential") {
    fits$strata <- run(Surv(time, dead) ~ age + sex + strata(sex))
    fits$mixed_strata <- run(Surv(left, right, type = "interval2") ~ age + sex + strata(sex))
  }
  out[[dist]] <- lapply(fits, function(fit) list(
    params = unname(c(coef(fit), if (dist != "exponential") log(fit$scale))),
    cov = unname(fit$var), llf = fit$loglik[2]))
  # survreg's own sandwich leaves out the weights, and its score of an interval has the wrong sign
  # in the scale. So dfbeta is also found from refits, as the derivative in each row's weight.
  derivatives <- function(formula, base) {
    fit <- function(i, step) {
      d$moved <- base * (1 + step * (seq_along(base) == i))
      environment(formula) <- environment()
      moved <- survreg(formula, d, weights = moved, dist = dist, control = tight)
      unname(c(coef(moved), if (dist != "exponential") log(moved$scale)))
    }
    slope <- function(i, h) (fit(i, h) - fit(i, -h)) / (2 * h)
    t(sapply(seq_along(base), function(i) (4 * slope(i, 0.02) - slope(i, 0.04)) / 3))
  }
  right <- Surv(time, dead) ~ age + sex
  by_interval <- derivatives(mixed, rep(1, nrow(d)))
  out[[dist]]$weights$cov <- crossprod(derivatives(right, d$w))
  out[[dist]]$mixed_cluster$cov <- crossprod(rowsum(by_interval, d$family))
  for (name in intersect(c("right", "left", "mixed", "strata"), names(fits))) {
    fit <- fits[[name]]
    q <- predict(fit, new, type = "uquantile", p = c(0.1, 0.5, 0.9), se.fit = TRUE)
    out[[dist]][[name]] <- c(out[[dist]][[name]], list(
      log_quantile = c(t(q$fit)), log_quantile_se = c(t(q$se.fit)),
      deviance = unname(residuals(fit, "deviance")[rows]),
      dfbeta = unname(residuals(fit, "dfbeta")[rows, ])))
  }
  out[[dist]]$mixed$dfbeta <- by_interval[rows, ]
  # Its greatest likelihood of a Weibull interval is not the maximum. The tests find that one.
  if (dist %in% c("weibull", "exponential")) out[[dist]]$mixed$deviance <- NULL
}
write_json(out, "tests/reference/aft.json", digits = I(12), auto_unbox = TRUE)
