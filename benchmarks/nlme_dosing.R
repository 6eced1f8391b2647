# Usage: Rscript nlme_dosing.R. Prints the median seconds of nlme's fit of phenobarbital.
suppressMessages(library(nlme))
fit <- function() {
  nlme(
    conc ~ phenoModel(Subject, time, dose, lCl, lV),
    data = Phenobarb, fixed = lCl + lV ~ 1, random = pdDiag(lCl + lV ~ 1),
    start = c(-5, 0), na.action = NULL, naPattern = ~ !is.na(conc)
  )
}
cat(median(replicate(5, system.time(summary(fit()))[["elapsed"]])))
