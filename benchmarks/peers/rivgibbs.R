# bayesm's IV Gibbs sampler, which has no spatial term.
# Usage: Rscript rivgibbs.R FOLDER WARMUP DRAWS CHAINS. Reads data.csv; writes draws.csv, seconds.csv.
arguments <- commandArgs(trailingOnly = TRUE)
folder <- arguments[1]
warmup <- as.integer(arguments[2])
draws <- as.integer(arguments[3])
chains <- as.integer(arguments[4])

table <- read.csv(file.path(folder, "data.csv"))
inputs <- list(y = table$y, x = table$x, w = matrix(1, nrow(table)), z = cbind(1, table$z1, table$z2))
prior <- list(Ad = diag(3) / 1000, Abg = diag(2) / 1000, nu = 3, V = diag(2))
invisible(loadNamespace("bayesm"))

one_chain <- function(seed) {
  set.seed(seed)
  capture.output(out <- bayesm::rivGibbs(inputs, prior, list(R = warmup + draws, nprint = 0)))
  kept <- cbind(out$gammadraw, out$betadraw, out$deltadraw, out$Sigmadraw[, c(4, 2, 1)])
  kept[-seq_len(warmup), ]
}

# Chains run side by side on every core, as ours do.
cores <- if (.Platform$OS.type == "unix") min(chains, parallel::detectCores()) else 1
elapsed <- system.time(results <- parallel::mclapply(seq_len(chains), one_chain, mc.cores = cores))

all <- do.call(rbind, results)
colnames(all) <- c("intercept", "slope", "first_0", "first_1", "first_2", "yy", "yx", "xx")
write.csv(all, file.path(folder, "draws.csv"), row.names = FALSE)
share <- c(warmup = warmup, sampling = draws) / (warmup + draws)
write.csv(t(share * elapsed[["elapsed"]]), file.path(folder, "seconds.csv"), row.names = FALSE)
