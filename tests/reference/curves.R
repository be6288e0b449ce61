# Kaplan-Meier curves, rank tests and life tables from R. Run from the repository's root:
#   Rscript tests/reference/curves.R
suppressMessages({
  library(survival)
  library(coin)
})

# The tests add the same columns: w (sampling weights) and f (counts).
load_data <- function(name) {
  d <- read.csv(file.path("survform/datasets/data", paste0(name, ".csv")))
  i <- seq_len(nrow(d)) - 1
  d$w <- 0.5 + (i %% 7) / 4
  d$f <- 1 + i %% 3
  d$row <- i
  d
}

# The formulas and subsets are valid in both languages.
prepare <- function(case) {
  d <- load_data(case$data)
  if (!is.null(case$subset)) d <- d[eval(parse(text = case$subset), d), ]
  d <- d[complete.cases(d[all.vars(as.formula(case$formula))]), ]
  if (!is.null(case$freq_weights)) d <- d[rep(seq_len(nrow(d)), d$f), ]
  d
}

curve_case <- function(data, left, by, times, cluster = NULL, right = by, ...) {
  right <- c(right, if (!is.null(cluster)) sprintf("cluster(%s)", cluster))
  case <- list(data = data, formula = paste(left, "~", paste(right, collapse = " + ")), ...)
  d <- prepare(case)
  robust <- !is.null(cluster) || !is.null(case$weights)
  d$unit <- if (is.null(cluster)) d$row else d[[cluster]]
  if (is.null(case$weights)) d$w <- 1
  parts <- split(d, d[by], drop = TRUE, lex.order = TRUE)
  fit <- function(part, type = "log-log") {
    model <- as.formula(paste(left, "~ 1"))
    if (!robust) return(survfit(model, part, conf.type = type))
    survfit(model, part, weights = w, cluster = unit, robust = TRUE, influence = TRUE,
            conf.type = type)
  }
  fits <- lapply(parts, fit)
  gather <- function(fits, f) unlist(lapply(fits, f), use.names = FALSE)
  at <- function(fits, name) gather(fits, function(s) s[[name]][findInterval(times, s$time)])
  # survfit's std.err is that of log S, unless it is robust.
  fits <- lapply(fits, function(s) {
    s$se <- if (isFALSE(s$logse)) s$std.err else s$std.err * s$surv
    s
  })
  columns <- c(time = "time", n_risk = "n.risk", n_event = "n.event", n_censor = "n.censor",
               survival = "surv", se = "se", cumulative_hazard = "cumhaz", hazard_se = "std.chaz")
  total <- length(gather(fits, function(s) s$time))
  kept <- unique(round(seq(1, total, length.out = 30)))
  out <- c(case, list(times = times, n_rows = total, rows = kept - 1))
  out$table <- lapply(columns, function(name) gather(fits, function(s) s[[name]])[kept])
  out$at <- lapply(columns[5:8], function(name) at(fits, name))
  # Between its own times, summary() gives the number at risk at the next one, so these are counted.
  out$at$n_risk <- gather(parts, function(part) {
    y <- eval(parse(text = left), part)
    entry <- if (ncol(y) == 3) y[, 1] else 0
    sapply(times, function(t) sum(part$w[entry < t & t <= y[, ncol(y) - 1]]))
  })
  for (type in c("log-log", "log", "plain", "logit", "arcsin")) {
    typed <- lapply(parts, fit, type)
    # quantile() sorts a limit that turns back. Its running minimum has the same first crossings.
    falling <- function(s) {
      for (name in c("lower", "upper")) {
        known <- !is.na(s[[name]]) & s$surv < 1
        s[[name]][known] <- cummin(s[[name]][known])
      }
      s
    }
    quantiles <- lapply(lapply(typed, falling), quantile, c(0.25, 0.5, 0.75))
    out$limits[[sub("arcsin", "arcsine", type)]] <- list(
      lower = at(typed, "lower"), upper = at(typed, "upper"),
      quantile = lapply(c(time = "quantile", lower = "lower", upper = "upper"),
                        function(name) gather(quantiles, function(q) q[[name]])))
  }
  tau <- max(times)
  widths <- function(s) diff(pmin(c(s$time, Inf), tau))
  if (robust) {
    # One row for each cluster, so that the curves that share a cluster are correlated.
    units <- unique(d$unit)
    influence <- lapply(fits, function(s) {
      u <- matrix(0, length(units), length(s$time))
      u[match(rownames(s$influence.surv), units), ] <- s$influence.surv
      list(at = u[, findInterval(times, s$time)], area = u %*% widths(s))
    })
    out$at_cov <- crossprod(do.call(cbind, lapply(influence, `[[`, "at")))
    out$rmst_cov <- crossprod(do.call(cbind, lapply(influence, `[[`, "area")))
    out$rmst <- gather(fits, function(s) s$time[1] + sum(s$surv * widths(s)))
  } else {
    means <- sapply(fits, function(s) summary(s, rmean = tau)$table[c("rmean", "se(rmean)")])
    out$rmst <- means[1, ]
    out$rmst_cov <- diag(means[2, ]^2)
  }
  out
}

lung_y <- "Surv(time, status == 2)"
plain_y <- "Surv(time, status)"
heart_y <- "Surv(start, stop, event)"
curves <- list(
  lung = curve_case("lung", lung_y, "sex", c(100, 310, 600)),
  veteran_strata = curve_case("veteran", plain_y, c("trt", "celltype"), c(30, 60, 100),
                              right = c("trt", "strata(celltype)")),
  mgus2_ties = curve_case("mgus2", "Surv(futime, death)", "sex", c(12, 100.5, 240)),
  channing_entry = curve_case("channing", "Surv(ageentry, age, death)", "gender",
                              c(900, 1000, 1100), subset = "(age > ageentry) & (ageentry > 800)"),
  lung_counts = curve_case("lung", lung_y, "sex", c(100, 310, 600), freq_weights = "f"),
  lung_weights = curve_case("lung", lung_y, "sex", c(100, 310, 600), weights = "w"),
  diabetic_clusters = curve_case("diabetic", plain_y, "trt", c(10, 30, 60), "id"),
  colon_weights_clusters = curve_case("colon", plain_y, "etype", c(200, 900, 2000), "id",
                                      weights = "w"),
  heart_episodes = curve_case("heart", heart_y, "transplant", c(20, 100, 300), "id", weights = "w")
)

lung <- load_data("lung")
landmark <- summary(survfit(Surv(time, status == 2) ~ sex, lung, start.time = 180.5,
                            conf.type = "log-log"), times = c(300, 600))
# Deaths are moved a little earlier, as they come before the censorings tied with them.
reverse <- quantile(survfit(Surv(futime - death / 100, death == 0) ~ sex, load_data("mgus2"),
                            conf.type = "log-log"), 0.5)

survdiff_case <- function(data, formula, ...) {
  case <- list(data = data, formula = formula, ...)
  case$tests <- lapply(c(0, 1, 0.5), function(rho) {
    s <- survdiff(as.formula(formula), prepare(case), rho = rho)
    list(rho = rho, statistic = s$chisq, observed = rowSums(as.matrix(s$obs)),
         expected = rowSums(as.matrix(s$exp)), cov = s$var)
  })
  case
}

robust_case <- function(data, formula, ...) {
  case <- list(data = data, formula = formula, ...)
  d <- prepare(case)
  if (is.null(case$weights)) d$w <- 1
  fit <- coxph(as.formula(formula), d, weights = w, ties = "breslow", robust = TRUE)
  c(case, statistic = c(fit$rscore))
}

life <- lapply(split(lung, lung$sex), function(d) {
  breaks <- c(0, 50, 150, 300, 450, 600, 800, Inf)
  bin <- cut(d$time, breaks, right = FALSE)
  KMsurv::lifetab(breaks, nrow(d), c(table(bin[d$status == 1])), c(table(bin[d$status == 2])))
})

# coin's variance is the permutation one, so only its scores' sums compare.
veteran <- load_data("veteran")
coin_scores <- sapply(c("logrank", "Gehan-Breslow", "Tarone-Ware", "Prentice-Marek"), function(type) {
  test <- logrank_test(Surv(time, status) ~ factor(celltype), veteran, type = type)
  c(statistic(test, "linear") - expectation(test))
}, simplify = FALSE)

# Critical values at 95%, for a stretch from a to b on the scale n v / (1 + n v), v from Greenwood.
stretches <- expand.grid(a = c(0.02, 0.1, 0.3), b = c(0.5, 0.8, 0.96))
look_up <- function(table) {
  mapply(function(a, b) table[round((b - 0.08) / 0.02), sprintf("al%02d", round(100 * a))],
         stretches$a, stretches$b)
}
bands <- c(stretches, list(`hall-wellner` = look_up(km.ci::critical.value.hall.95),
                           `equal-precision` = look_up(km.ci::critical.value.nair.95)))

jsonlite::write_json(list(
  versions = lapply(c(survival = "survival", coin = "coin", KMsurv = "KMsurv"),
                    function(p) as.character(packageVersion(p))),
  curves = curves,
  conditional = list(survival = landmark$surv, se = landmark$std.err, lower = landmark$lower,
                     upper = landmark$upper),
  followup = list(time = c(reverse$quantile), lower = c(reverse$lower), upper = c(reverse$upper)),
  survdiff = list(
    lung = survdiff_case("lung", "Surv(time, status == 2) ~ ph.ecog"),
    lung_strata = survdiff_case("lung", "Surv(time, status == 2) ~ sex + strata(inst)"),
    lung_counts = survdiff_case("lung", "Surv(time, status == 2) ~ sex", freq_weights = "f"),
    veteran = survdiff_case("veteran", "Surv(time, status) ~ celltype + strata(trt, prior)"),
    colon = survdiff_case("colon", "Surv(time, status) ~ extent + sex + strata(etype)"),
    mgus2 = survdiff_case("mgus2", "Surv(futime, death) ~ sex"),
    diabetic_pairs = survdiff_case("diabetic", "Surv(time, status) ~ trt + strata(id)")),
  robust = list(
    diabetic = robust_case("diabetic", "Surv(time, status) ~ trt + cluster(id)"),
    veteran = robust_case("veteran", "Surv(time, status) ~ celltype + strata(trt)", weights = "w"),
    colon = robust_case("colon", "Surv(time, status) ~ rx + strata(etype) + cluster(id)",
                        weights = "w"),
    heart = robust_case("heart", "Surv(start, stop, event) ~ transplant + cluster(id)")),
  coin = coin_scores,
  bands = bands,
  lifetab = as.list(do.call(rbind, life))
), "tests/reference/curves.json", digits = I(11), auto_unbox = TRUE, na = "null")
