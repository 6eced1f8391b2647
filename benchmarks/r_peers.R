# Runs one job (see peers.py) with rstanarm, lme4 or glmmTMB. Needs nothing else but jsonlite.

folder <- commandArgs(trailingOnly = TRUE)[1]
job <- jsonlite::fromJSON(file.path(folder, "job.json"))
suppressPackageStartupMessages(library(job$peer, character.only = TRUE))

data <- read.csv(file.path(folder, "data.csv"), stringsAsFactors = TRUE)
formula <- as.formula(gsub("C(", "factor(", job$formula, fixed = TRUE))
family <- switch(job$family, gaussian = gaussian(), poisson = poisson(), binomial())
labels <- names(job$posterior)
coefficient_labels <- labels[!grepl("^(sd\\(|cor\\(|sigma$)", labels)]

prior_scale <- function(key) as.numeric(sub(".*[( ]([0-9.]+)\\)$", "\\1", job$priors[[key]]))

fit_rstanarm <- function(seed, iterations) {
  stan_glmer(
    formula, data, family,
    prior = normal(0, prior_scale("beta")),
    prior_intercept = normal(0, prior_scale("Intercept")),
    prior_aux = if (is.null(job$priors$sigma)) exponential() else normal(0, prior_scale("sigma")),
    # rstanarm has no half-normal prior for group SDs. This one has HalfNormal(2.5)'s mean.
    prior_covariance = decov(regularization = 2, scale = 2),
    chains = job$chains, cores = job$cores, iter = iterations, seed = seed, refresh = 0
  )
}

rstanarm_draws <- function(fit) {
  draws <- as.matrix(fit) # chains end to end
  table <- setNames(as.data.frame(draws[, names(fixef(fit))]), coefficient_labels)
  for (group in names(fit$glmod$reTrms$cnms)) {
    terms <- fit$glmod$reTrms$cnms[[group]]
    covariance <- function(i, j) draws[, sprintf("Sigma[%s:%s,%s]", group, terms[i], terms[j])]
    own <- labels[endsWith(labels, paste0("|", group, ")"))]
    for (i in seq_along(terms)) table[[own[i]]] <- sqrt(covariance(i, i))
    if (length(terms) == 2) {
      table[[own[3]]] <- covariance(2, 1) / sqrt(covariance(1, 1) * covariance(2, 2))
    }
  }
  if ("sigma" %in% labels) table$sigma <- draws[, "sigma"]
  table
}

estimates <- function(values) {
  setNames(as.data.frame(t(values)), if (is.null(labels)) names(values) else coefficient_labels)
}

fit_model <- function(seed, iterations = 2000) {
  switch(job$peer,
    rstanarm = fit_rstanarm(seed, iterations),
    lme4 = if (job$family == "gaussian") lmer(formula, data) else glmer(formula, data, family),
    glmmTMB = glmmTMB(formula, data, family)
  )
}

# Untimed: this loads the code that the package leaves until first use.
if (job$peer == "lme4") {
  invisible(lmer(Reaction ~ (1 | Subject), sleepstudy))
  invisible(glmer(incidence ~ (1 | herd), cbpp, poisson))
} else {
  invisible(suppressWarnings(fit_model(1, iterations = 20)))
}

for (seed in job$seeds) {
  invisible(gc())
  started <- Sys.time()
  fit <- fit_model(seed)
  record <- list(
    whole_seconds = as.numeric(Sys.time() - started, units = "secs"),
    version = as.character(packageVersion(job$peer))
  )
  if (job$peer == "rstanarm") {
    record$sampling_seconds <- sum(rstan::get_elapsed_time(fit$stanfit)) / job$cores
  }
  table <- switch(job$peer,
    rstanarm = rstanarm_draws(fit),
    lme4 = estimates(fixef(fit)),
    glmmTMB = estimates(fixef(fit)$cond)
  )
  write.csv(table, file.path(folder, paste0(seed, ".csv")), row.names = FALSE)
  jsonlite::write_json(
    record, file.path(folder, paste0(seed, ".json")), auto_unbox = TRUE, digits = NA
  )
}
