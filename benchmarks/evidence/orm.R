# Fit rms::orm with a probit link to a CSV whose first column is the response, and write the
# slopes, their standard errors and each row's predicted quartiles beside it.
suppressMessages(library(rms))
file <- commandArgs(TRUE)[1]
data <- read.csv(file)
fit <- orm(reformulate(names(data)[-1], names(data)[1]), data, family = probit)
slopes <- names(data)[-1]
quantile_at <- Quantile(fit)
quartiles <- sapply(c(0.25, 0.5, 0.75), function(q) quantile_at(q, predict(fit, data)))
write.csv(cbind(coef(fit)[slopes], sqrt(diag(vcov(fit)))[slopes]), paste0(file, ".slopes"))
write.csv(quartiles, paste0(file, ".quartiles"))
