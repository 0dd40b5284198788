# Run one JAGS chain: Rscript chain.R MODEL DATA_CSV MONITORED TUNE DRAWS SEED OUTPUT_CSV
arguments <- as.list(commandArgs(trailingOnly = TRUE))
names(arguments) <- c("model", "data", "monitored", "tune", "draws", "seed", "output")
suppressMessages(library(rjags))

frame <- read.csv(arguments$data)
model <- jags.model(
  arguments$model,
  data = c(as.list(frame), n = nrow(frame)),
  inits = list(.RNG.name = "base::Mersenne-Twister", .RNG.seed = as.integer(arguments$seed)),
  n.adapt = as.integer(arguments$tune),
  quiet = TRUE
)
monitored <- strsplit(arguments$monitored, ",")[[1]]
draws <- as.integer(arguments$draws)
timing <- system.time(samples <- coda.samples(model, monitored, draws, progress.bar = "none"))
result <- cbind(as.matrix(samples), seconds_per_draw = timing[["elapsed"]] / draws)
write.csv(result, arguments$output, row.names = FALSE)
