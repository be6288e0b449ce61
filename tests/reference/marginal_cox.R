# Marginal Cox models on the colon data. Run from the root: Rscript tests/reference/marginal_cox.R
library(survival)
data <- read.csv("survform/datasets/data/colon.csv")
data <- data[!is.na(data$nodes) & (data$id + 3 * data$etype) %% 11 != 0, ]
data$time <- ceiling(data$time / 30)
data$w <- 1 + data$id %% 4 / 2
for (k in 1:2) for (x in c("age", "nodes")) data[[paste0(x, k)]] <- data[[x]] * (data$etype == k)

cases <- list()
for (ties in c("efron", "breslow")) for (kind in c("separate", "common", "strata", "weights")) {
  terms <- if (kind == "common") "age + nodes" else "age1 + nodes1 + age2 + nodes2"
  layers <- if (kind == "strata") "strata(etype, sex)" else "strata(etype)"
  data$weight <- if (kind == "weights") data$w else 1
  fit <- coxph(as.formula(paste("Surv(time, status) ~", terms, "+", layers)), data,
               cluster = id, ties = ties, weights = weight,
               control = coxph.control(eps = 1e-12, toler.chol = 1e-13))
  case <- list(params = unname(coef(fit)), cov = unname(vcov(fit)), llf = fit$loglik[2],
               robust_score = c(fit$rscore))
  if (kind != "strata") {
    new <- data.frame(etype = 1:2, age = 60, nodes = 4, age1 = c(60, 0), nodes1 = c(4, 0),
                      age2 = c(0, 60), nodes2 = c(0, 4))
    case$survival <- summary(survfit(fit, new), times = c(12, 48))$surv
  }
  cases[[paste(ties, kind)]] <- case
}
jsonlite::write_json(cases, "tests/reference/marginal_cox.json", digits = I(13), auto_unbox = TRUE)
