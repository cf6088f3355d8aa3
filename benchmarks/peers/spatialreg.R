# spatialreg's lag model, twice in one process.
# Usage: Rscript spatialreg.R FOLDER bayes|long|ml. Reads data.csv (y, then regressors) and links.csv.
arguments <- commandArgs(trailingOnly = TRUE)
folder <- arguments[1]
suppressMessages({library(spdep); library(spatialreg)})

table <- read.csv(file.path(folder, "data.csv"))
links <- read.csv(file.path(folder, "links.csv"))
neighbours <- unname(split(as.integer(links$to), links$from))
class(neighbours) <- "nb"
attr(neighbours, "region.id") <- as.character(seq_along(neighbours))
weights <- nb2listw(neighbours, style = "W")

bayes <- function() {
  one_chain <- function(seed) {
    set.seed(seed)
    spBreg_lag(y ~ ., table, weights, control = list(ndraw = 2200L, nomit = 200L))
  }
  do.call(rbind, parallel::mclapply(1:4, one_chain, mc.cores = parallel::detectCores()))
}
# One table of log-determinants instead of four, at the cost of using one core.
long <- function() spBreg_lag(y ~ ., table, weights, control = list(ndraw = 8200L, nomit = 200L))
ml <- function() t(coef(lagsarlm(y ~ ., table, weights, method = "Matrix")))

fit <- get(arguments[2])
seconds <- numeric(2)
for (call in 1:2) seconds[call] <- system.time(result <- fit())[["elapsed"]]
write.csv(unclass(result), file.path(folder, "result.csv"), row.names = FALSE)
write.csv(data.frame(seconds), file.path(folder, "seconds.csv"), row.names = FALSE)
