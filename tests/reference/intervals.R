# Nonparametric estimates from censored intervals. Run from the repository root.
suppressMessages({library(npsurv); library(jsonlite)})
set.seed(20)

inspect <- function(n, digits, exact = 0) {
  t(sapply(rweibull(n, 1.4, 4), function(x) {
    if (runif(1) < exact) return(rep(round(x + 10^-digits, digits), 2))
    seen <- c(0, round(cumsum(runif(4, 0.6, 2.6)), digits), Inf)
    seen[findInterval(x, seen) + 0:1]
  }))
}
seen <- round(runif(150, 0.1, 8), 2)
before <- rweibull(150, 1.4, 4) <= seen
sets <- list(
  grid = inspect(120, 0), continuous = inspect(200, 4), mixed = inspect(150, 1, 0.3),
  current_status = cbind(ifelse(before, 0, seen), ifelse(before, seen, Inf)),
  bcdeter = as.matrix(read.csv("survform/datasets/data/bcdeter.csv")[, 1:2]))

out <- lapply(sets, function(x) {
  x[is.na(x)] <- Inf
  fit <- npsurv(data.frame(L = x[, 1], R = x[, 2]), tol = 1e-14, maxit = 1000)
  list(left = unname(x[, 1]), right = unname(x[, 2]), llf = fit$ll,
       ends = fit$f$right, mass = fit$f$p)
})
out$version <- as.character(packageVersion("npsurv"))
write_json(out, "tests/reference/intervals.json", digits = I(13), auto_unbox = TRUE, na = "null")
