# Usage: Rscript nlme_peer.R DATA.csv REPEATS. Prints the median seconds of nlme's fit.
suppressMessages(library(nlme))
arguments <- commandArgs(trailingOnly = TRUE)
data <- read.csv(arguments[1])
fit <- function() {
  nlme(
    conc ~ dose * exp(lka) / (exp(lV + lka) - exp(lCL)) *
      (exp(-exp(lCL - lV) * t) - exp(-exp(lka) * t)),
    data = data, fixed = list(lka ~ 1, lV ~ 1, lCL ~ weight),
    random = pdDiag(lka + lV + lCL ~ 1), groups = ~subject,
    start = c(log(1.5), log(30), log(2.5), 0)
  )
}
cat(median(replicate(as.integer(arguments[2]), system.time(summary(fit()))[["elapsed"]])))
