# Write one glmnet path, then time another for each line of input.
# Arguments: folder, rows, columns, and logistic, probit or cv.
suppressMessages(library(glmnet))
arguments <- commandArgs(TRUE)
n <- as.integer(arguments[2])
p <- as.integer(arguments[3])
x <- matrix(readBin(file.path(arguments[1], "x"), "double", n * p), n, p)
y <- readBin(file.path(arguments[1], "y"), "double", n)
family <- if (arguments[4] == "probit") binomial("probit") else "binomial"
# glmnet ends a path early when the deviance stalls; the probit row compares all 50 values.
if (arguments[4] == "probit") glmnet.control(fdev = 0, devmax = 1)
path <- function() glmnet(x, y, family = family, nlambda = 50, lambda.min.ratio = 0.05)
fit <- path()
if (arguments[4] == "cv") {
  path <- function() cv.glmnet(x, y, family = family, nlambda = 50, lambda.min.ratio = 0.05)
}
writeBin(c(rbind(fit$lambda, fit$a0, as.matrix(fit$beta))), file.path(arguments[1], "path"))
cat("ready\n")
input <- file("stdin", "r")
while (length(readLines(input, 1))) {
  start <- Sys.time()
  path()
  cat(as.numeric(Sys.time() - start, units = "secs"), "\n")
}
