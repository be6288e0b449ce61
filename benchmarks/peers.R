# R's side of one job: Rscript peers.R JOB FILE ROWS REPEATS.
# FILE holds the columns as doubles. Prints the best time, then the answers.
arguments <- commandArgs(TRUE)
suppressMessages(library(survival))
covariates <- paste0("x", 0:9)
columns <- c(covariates, "time", "event", "group", "stratum", "cause")
n <- as.integer(arguments[3])
d <- as.data.frame(matrix(readBin(arguments[2], "double", n * length(columns)), n))
names(d) <- columns
times <- seq(50, 950, length.out = 10)
model <- function(left) as.formula(paste(left, "~", paste(covariates, collapse = "+")))
estimates <- function(fit, params = coef(fit)) c(params, sqrt(diag(fit$var)))
# survform ties times within a relative 1e-10, and R by default within 1.5e-8 of their mean.
exact <- coxph.control(timefix = FALSE)

jobs <- list(
  cox = function() estimates(coxph(model("Surv(time, event)"), d, control = exact)),
  curves = function() {
    found <- summary(survfit(Surv(time, event) ~ group, d, timefix = FALSE), times)
    c(found$surv, found$std.err)
  },
  logrank = function() survdiff(Surv(time, event) ~ group + strata(stratum), d)$chisq,
  incidence = function() {
    fit <- cmprsk::cuminc(d$time, d$cause, d$group)
    c(t(cmprsk::timepoints(fit, times)$est), fit$Tests[, "stat"])
  },
  weibull = function() {
    fit <- survreg(model("Surv(time, event)"), d)
    estimates(fit, c(coef(fit), log(fit$scale)))
  },
  fine_gray = function() {
    fit <- cifreg(model("Event(time, cause)"), d, cause = 1, propodds = NULL)
    c(fit$coef, fit$se.coef)
  },
  odds = function() {
    fit <- logitSurv(model("Surv(time, event)"), d)
    c(coef(fit), sqrt(diag(vcov(fit))))
  },
  small = function() {
    for (i in 1:200) {
      fit <- survfit(Surv(time, event) ~ group, d)
      test <- survdiff(Surv(time, event) ~ group, d)
    }
    c(fit$surv[1], test$chisq)
  }
)
if (arguments[1] %in% c("fine_gray", "odds")) suppressMessages(library(mets))
if (arguments[1] == "incidence") invisible(loadNamespace("cmprsk"))
best <- Inf
for (i in seq_len(as.integer(arguments[4]))) {
  best <- min(best, system.time(answer <- jobs[[arguments[1]]]())[["elapsed"]])
}
cat(format(c(best, answer), digits = 15), "\n")
