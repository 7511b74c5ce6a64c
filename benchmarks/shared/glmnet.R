# Write one glmnet path, then time another for each line of input.
# Arguments: folder, rows, columns, and logistic, probit or cv.
suppressMessages(library(glmnet))
arguments <- commandArgs(TRUE)
n <- as.integer(arguments[2])
p <- as.integer(arguments[3])
read <- function(name, what, count) readBin(file.path(arguments[1], name), what, count)
if (file.exists(file.path(arguments[1], "starts"))) {  # Compressed sparse columns.
  starts <- read("starts", "integer", p + 1)
  x <- sparseMatrix(i = read("rows", "integer", starts[p + 1]), p = starts,
                    x = read("x", "double", starts[p + 1]), dims = c(n, p), index1 = FALSE)
} else {
  x <- matrix(read("x", "double", n * p), n, p)
}
y <- read("y", "double", n)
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
clock <- function() as.numeric(Sys.time())
input <- file("stdin", "r")
while (length(readLines(input, 1))) {
  start <- clock()
  path()
  cat(clock() - start, "\n")
}
