# Incidences, Gray's test and Fine-Gray fits. Run from the repository root.
suppressMessages({library(survival); library(cmprsk); library(mets); library(jsonlite)})

d <- read.csv("survform/datasets/data/mgus2.csv")
d$time <- ifelse(d$pstat == 1, d$ptime, d$futime)
d$cause <- ifelse(d$pstat == 1, 1, 2 * d$death)
d$state <- factor(d$cause, 0:2)
d$male <- as.numeric(d$sex == "M")
d$band <- (d$age >= 65) + (d$age >= 78)
d$w <- 0.5 + (d$id %% 7) / 4
d$family <- d$id %% 150
d$entry <- floor(d$time * (d$id %% 4) / 5)
d$untied <- d$time + d$id / 2000
m <- read.csv("survform/datasets/data/marubini.csv")
times <- c(6, 24, 60, 120, 240)
out <- list(times = times, versions = sapply(
  c("survival", "cmprsk", "mets"), function(p) as.character(packageVersion(p))))

# Vectors run by group, then cause, then time.
from_cuminc <- function(time, cause, group, at) {
  p <- timepoints(cuminc(time, cause, group), at)
  rows <- order(rownames(p$est))
  list(incidence = c(t(p$est[rows, ])), se = sqrt(c(t(p$var[rows, ]))))
}
out$cuminc <- list(mgus2 = from_cuminc(d$time, d$cause, d$sex, times),
                   marubini = from_cuminc(m$time, m$cause, m$group, c(13, 30, 72)))

from_survfit <- function(fit) {
  s <- summary(fit, times = times)
  flat <- function(x) unlist(lapply(levels(s$strata), function(g) c(x[s$strata == g, 2:3])))
  list(incidence = flat(s$pstate), se = flat(s$std.err))
}
out$survfit <- lapply(list(
  plain = survfit(Surv(time, state) ~ sex, d),
  entry = survfit(Surv(entry, time, state) ~ sex, d, id = id),
  weights = survfit(Surv(time, state) ~ sex, d, weights = w)), from_survfit)
# With several states survfit ignores cluster=, so its influences are summed by family here.
out$survfit$cluster <- list(incidence = out$survfit$plain$incidence, se = unlist(lapply(
  split(d, d$sex), function(part) {
    fit <- survfit(Surv(time, state) ~ 1, part, influence = TRUE)
    u <- fit$influence.pstate[, 1 + findInterval(times, fit$time), 2:3]
    sqrt(colSums(rowsum(matrix(u, nrow(part)), part$family)^2))
  }), use.names = FALSE))
stopifnot(all.equal(from_survfit(survfit(Surv(time, state) ~ sex, d, id = id, cluster = family))$se,
                    out$survfit$plain$se))

# Women lose their progressions, so that one group has no event of cause 1.
d$lopsided <- ifelse(d$cause == 1 & d$sex == "F", 0, d$cause)
gray <- function(...) lapply(c(`0` = 0, `1` = 1, `-0.5` = -0.5), function(rho)
  unname(cuminc(..., rho = rho)$Tests[, "stat"]))
out$gray <- list(
  two = gray(d$time, d$cause, d$sex), three = gray(d$time, d$cause, d$band),
  strata = gray(d$time, d$cause, d$band, d$sex), lopsided = gray(d$time, d$lopsided, d$sex),
  marubini = gray(m$time, m$cause, m$group))
out$logrank <- lapply(list(`1` = 1, `2` = 2, any = 1:2), function(k)
  sapply(0:1, function(rho)
    survdiff(Surv(time, cause %in% k) ~ band + strata(sex), d, rho = rho)$chisq))

from_crr <- function(time, cause, status = d$cause, ...) {
  fit <- crr(time, status, cbind(d$age, d$male), failcode = cause, gtol = 1e-13, maxiter = 50, ...)
  p <- predict(fit, rbind(c(60, 0), c(80, 1)))
  list(coef = unname(fit$coef), cov = fit$var, llf = fit$loglik,
       incidence = c(p[findInterval(times, p[, 1]), 2:3]))
}
out$crr <- list(
  tied1 = from_crr(d$time, 1), tied2 = from_crr(d$time, 2), untied = from_crr(d$untied, 1),
  # crr drops a censoring group once its follow-up ends, and survform keeps its last weight, as
  # finegray does. They agree when every group is followed to the end.
  groups1 = from_crr(pmin(d$time, 200), 1, d$cause * (d$time < 200), cengroup = d$band),
  groups2 = from_crr(pmin(d$time, 200), 2, d$cause * (d$time < 200), cengroup = d$band),
  groups_untied = from_crr(pmin(d$untied, 200), 1, d$cause * (d$untied < 200), cengroup = d$band))
stopifnot(tapply(d$time, d$band, max) >= 200)

long <- finegray(Surv(untied, state) ~ age + male + band + strata(band), d, etype = "1")
out$finegray_strata <- unname(coef(coxph(
  Surv(fgstart, fgstop, fgstatus) ~ age + male + strata(band), long, weights = fgwt,
  ties = "breslow", eps = 1e-11)))
from_mets <- function(formula) {
  fit <- cifreg(formula, d, cause = 1, propodds = NULL)
  list(coef = unname(coef(fit)), se = unname(sqrt(diag(vcov(fit)))))
}
out$mets <- list(plain = from_mets(Event(untied, cause) ~ age + male),
                 cluster = from_mets(Event(untied, cause) ~ age + male + cluster(family)))

write_json(out, "tests/reference/competing.json", digits = I(13), auto_unbox = TRUE)
