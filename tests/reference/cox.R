# Cox models from R's survival package. Run from the repository's root:
#   Rscript tests/reference/cox.R
library(survival)
control <- coxph.control(eps = 1e-13, toler.chol = 1e-14, iter.max = 100)

# The tests add the same columns: w (sampling weights), f (counts) and o (an offset).
load_data <- function(name) {
  d <- read.csv(file.path("survform/datasets/data", paste0(name, ".csv")))
  i <- seq_len(nrow(d)) - 1
  d$w <- 0.5 + (i %% 7) / 4
  d$f <- 1 + i %% 3
  d$o <- (i %% 5) / 10
  d$row <- i
  d
}

# The formulas and subsets are valid in both languages.
prepare <- function(case) {
  d <- load_data(case$data)
  if (!is.null(case$subset)) d <- d[eval(parse(text = case$subset), d), ]
  d <- d[complete.cases(d[all.vars(as.formula(case$formula))]), ]
  if (!is.null(case$freq_weights)) d <- d[rep(seq_len(nrow(d)), d$f), ]
  if (is.null(case$weights)) d$w <- 1
  d
}

fit_case <- function(case, ties, robust) {
  do.call(coxph, list(as.formula(case$formula), prepare(case), weights = quote(w), ties = ties,
                      robust = robust, control = control, model = TRUE, x = TRUE))
}

# Six rows of a long result, and the sum of squares of every column.
digest <- function(x) {
  x <- unname(as.matrix(x))
  rows <- round(seq(1, nrow(x), length.out = 6))
  list(n = nrow(x), rows = rows - 1, values = x[rows, , drop = FALSE], squares = colSums(x^2))
}

fitted_values <- function(case, ties) {
  robust <- !is.null(case$weights) || grepl("cluster", case$formula)
  fit <- fit_case(case, ties, robust)
  plain <- fit_case(modifyList(case, list(formula = sub(" \\+ cluster.*", "", case$formula))),
                    ties, FALSE)
  d <- prepare(case)
  out <- list(params = coef(fit), cov = vcov(fit), naive_cov = vcov(plain), loglik = fit$loglik,
              n_events = fit$nevent, wald = c(fit$wald.test), score = c(fit$score))
  if (robust) out$robust_score <- c(fit$rscore)
  if (robust && grepl("offset", case$formula)) {
    # rscore leaves the offset out of its residuals, so they are taken from a fit that stays at 0.
    null <- do.call(coxph, list(as.formula(case$formula), d, weights = quote(w), ties = ties,
                                iter.max = 0, model = TRUE))
    u <- residuals(null, "score", collapse = d$id, weighted = TRUE)
    out$robust_score <- c(colSums(u) %*% solve(crossprod(u), colSums(u)))
  }
  for (transform in c("km", "rank", "identity", "log")) {
    out$ph_test[[transform]] <- cox.zph(fit, transform)$table[, "chisq"]
  }
  out$ph_test_columns <- cox.zph(fit, terms = FALSE)$table[, "chisq"]
  agreement <- concordance(fit)
  out$concordance <- c(agreement$concordance, sqrt(agreement$var))

  if (is.null(case$freq_weights)) {
    for (kind in c("martingale", "deviance", "score", "dfbeta", "dfbetas")) {
      out$residuals[[kind]] <- digest(residuals(fit, kind))
    }
    out$residuals$schoenfeld <- digest(residuals(fit, "schoenfeld"))
    out$residuals$scaled_schoenfeld <- digest(residuals(fit, "scaledsch"))
    shift <- if (grepl("offset", case$formula)) d$o else 0
    out$linear <- digest(fit$x %*% coef(fit) + shift)
    out$expected <- digest(predict(fit, type = "expected"))
  }

  new <- d[match(c(4, 70, 101), d$row), ]
  curves <- lapply(seq_len(nrow(new)), function(i) {
    survfit(fit, newdata = new[i, ], conf.type = "log-log")
  })
  steps <- lapply(curves, summary, times = case$times)
  quantiles <- lapply(curves, quantile, c(0.2, 0.5))
  gather <- function(parts, names) lapply(names, function(k) unname(unlist(lapply(parts, `[[`, k))))
  out$survival <- gather(steps, c(survival = "surv", se = "std.err", lower = "lower",
                                  upper = "upper"))
  out$quantile <- gather(quantiles, c(time = "quantile", lower = "lower", upper = "upper"))
  out
}

cases <- list(
  lung = list(data = "lung", formula = "Surv(time, status == 2) ~ age + sex + wt.loss",
              times = c(100, 310, 600)),
  lung_counts = list(data = "lung", formula = "Surv(time, status == 2) ~ age + strata(sex) + ph.ecog",
                     freq_weights = "f", times = c(100, 310, 600)),
  veteran_weights = list(data = "veteran", weights = "w", times = c(20, 100, 200),
                         formula = "Surv(time, status) ~ celltype + karno + strata(trt)"),
  mgus2_offset = list(data = "mgus2", formula = "Surv(futime, death) ~ age + sex + offset(o)",
                      times = c(12, 100.5, 240)),
  diabetic_clusters = list(data = "diabetic", times = c(10, 30, 60),
                           formula = "Surv(time, status) ~ trt + risk + cluster(id)"),
  channing_entry = list(data = "channing", formula = "Surv(ageentry, age, death) ~ gender + obs",
                        subset = "age > ageentry", times = c(900, 1000, 1100)),
  heart = list(data = "heart", formula = "Surv(start, stop, event) ~ age + year + transplant",
               times = c(20, 100, 900)),
  heart_everything = list(
    data = "heart", weights = "w", times = c(20, 200, 900),
    formula = "Surv(start, stop, event) ~ age + transplant + strata(surgery) + offset(o) + cluster(id)")
)
for (name in names(cases)) {
  for (ties in c("efron", "breslow")) cases[[name]][[ties]] <- fitted_values(cases[[name]], ties)
}

exact <- lapply(list(
  lung = list(data = "lung", formula = "Surv(time, status == 2) ~ age + sex"),
  veteran = list(data = "veteran", formula = "Surv(time, status) ~ celltype + karno + strata(trt)"),
  mgus2 = list(data = "mgus2", formula = "Surv(futime, death) ~ age + sex + offset(o)"),
  heart = list(data = "heart", formula = "Surv(start, stop, event) ~ age + transplant",
               subset = "id < 50")
), function(case) {
  fit <- coxph(as.formula(case$formula), prepare(case), ties = "exact", control = control)
  c(case, list(params = fit$coefficients, cov = fit$var, loglik = fit$loglik, score = c(fit$score)))
})

heart <- load_data("heart")
veteran <- load_data("veteran")
path <- data.frame(start = c(0, 40, 200), stop = c(40, 200, 1000), event = 0, age = c(-5, -5, 2),
                   transplant = c(0, 1, 1), surgery = c(0, 0, 1), id = 1)
by_ties <- sapply(c("efron", "breslow"), function(ties) {
  # At covariates and an offset of 0, and at the weighted means.
  fit <- coxph(Surv(start, stop, event) ~ age + transplant + strata(surgery), heart, weights = w,
               ties = ties, robust = FALSE, control = control)
  baseline <- function(at) {
    s <- survfit(fit, newdata = at, censor = FALSE)
    digest(cbind(s$time, s$cumhaz, s$std.err))
  }
  means <- lapply(heart[c("age", "transplant")], weighted.mean, heart$w)
  paths <- lapply(c(plain = "surgery", strata = "strata(surgery)"), function(term) {
    model <- paste("Surv(start, stop, event) ~ age + transplant +", term)
    moving <- coxph(as.formula(model), heart, ties = ties, control = control, model = TRUE)
    s <- summary(survfit(moving, newdata = path, id = id), times = c(30, 40, 100, 300, 900))
    # survfit's error treats the latest covariates as if they had always held. It is right, and is
    # kept, only for a path whose covariates do not change.
    still <- transform(path, age = -5, transplant = 1, surgery = 0)
    se <- summary(survfit(moving, newdata = still, id = id), times = s$time)$std.err
    list(formula = model, survival = s$surv, se = se)
  })
  full <- coxph(Surv(time, status) ~ celltype + karno + age + strata(trt), veteran, ties = ties,
                control = control)
  list(zero = baseline(data.frame(age = 0, transplant = 0)), centered = baseline(data.frame(means)),
       means = unlist(means), paths = paths, drop1 = drop1(full, ~ celltype + karno + age,
                                                          test = "Chisq")$LRT[-1],
       anova = anova(full)$Chisq[-1])
}, simplify = FALSE)

cut <- survSplit(Surv(time, status) ~ row, veteran, cut = c(30, 100, 250), episode = "episode")
recut <- survSplit(Surv(start, stop, event) ~ row, heart, cut = c(30, 100, 250), episode = "episode")
jasa <- load_data("jasa")
jasa <- jasa[jasa$futime > 0, ]
jasa$id <- jasa$row
merged <- tmerge(jasa[c("id", "row")], jasa, id = id, died = event(futime, fustat))
merged <- tmerge(merged, jasa, id = id, changed = tdc(wait.time))

jsonlite::write_json(list(
  version = as.character(packageVersion("survival")), cases = cases, exact = exact,
  by_ties = by_ties, path = as.list(path),
  split = list(veteran = unname(as.list(cut[c("row", "tstart", "time", "status", "episode")])),
               heart = unname(as.list(recut[c("row", "start", "stop", "event", "episode")])),
               jasa = unname(as.list(merged[c("row", "tstart", "tstop", "died", "changed")])))
), "tests/reference/cox.json", digits = I(11), auto_unbox = TRUE, na = "null")
