# Writes the synthetic R files beside it. Run `Rscript write.R` in this folder; it needs bit64.
library(bit64)
library(survival)

plain <- data.frame(time = c(5, 8, 2, 9), status = c(1, 0, 1, 0), age = c(40, 50, NA, 60))

matrices <- plain
matrices$z <- scale(plain$age)
matrices$outcome <- Surv(plain$time, plain$status)
matrices$late <- Surv(c(1, 0, 1, 3), plain$time, plain$status)
matrices$pair <- I(matrix(1:8, 4))
matrices$inner <- data.frame(a = 4:1, b = c("p", "q", NA, "r"))
matrices$named <- c(a = 1, b = 2, c = 3, d = 4)
matrices$nested <- list(1, 1:2, "a", NULL)
saveRDS(matrices, "matrices.rds")

# The classes and attributes that haven's read_sav(user_na = TRUE) and read_dta() give.
labelled <- c("haven_labelled", "vctrs_vctr", "double")
spss <- c("haven_labelled_spss", labelled)
classes <- data.frame(id = as.integer64(c("9007199254740993", "9007199254740992", NA, "-5")))
classes$small <- as.integer64(c(1, 2, 3, -1))
classes$income <- structure(c(1200, -99, 800, 9998), na_values = -99, na_range = c(9990, Inf),
                            labels = c(refused = -99), class = spss)
classes$pain <- structure(c(2, 1, 9, 2), na_values = 9,
                          labels = c(none = 1, bad = 2, unknown = 9), class = spss)
classes$town <- structure(c("a", "?", "b", "a"), na_values = "?",
                          class = c(spss[1:3], "character"))
classes$sex <- structure(c(2, 1, 1, NA), labels = c(male = 1, female = 2), class = labelled)
classes$day <- as.Date(c("2024-01-31", NA, "1969-12-31", "2024-03-01"))
classes$instant <- as.POSIXct(c("2024-07-01 12:00", NA, "2024-01-01 00:30", "2024-01-02 00:00"),
                              tz = "Europe/Paris")
classes$wait <- as.difftime(c(1, 2, NA, 0.5), units = "weeks")
classes$arm <- factor(c("b", NA, "a", "b"), c("b", "a"))
classes$grade <- addNA(factor(c("low", NA, "high", "low"), c("low", "high"), ordered = TRUE))
classes$alive <- c(TRUE, NA, FALSE, TRUE)
classes$row <- 1:4
classes$countdown <- 4:1
classes$code <- as.character(c(7, NA, 12, 7))
class(classes) <- c("tbl_df", "tbl", "data.frame")
saveRDS(classes, "classes.rds")

half <- function(x, by = 2) x / by
compiled <- compiler::cmpfun(function(x) sum(x) + half(x))
line <- lm(time ~ age, plain)
place <- new.env()
place$self <- place
closure <- (function(x, ...) function() x)(1 + 2, 3)
bytes <- as.raw(1:3)
package <- as.environment("package:stats")
for (i in 1:1200) assign(paste0("n", i), 0)
save(list = c("half", "compiled", "line", "place", "sum", "closure", "bytes", "package",
              paste0("n", 1:1200), "plain"), file = "workspace.RData", compress = "xz")
