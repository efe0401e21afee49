# Times glmnet on the problem in a folder, and writes the seconds and the coefficients there.
suppressMessages(library(glmnet))
given <- commandArgs(TRUE)
folder <- given[1]; family <- given[2]; ratio <- as.numeric(given[3]); cores <- as.integer(given[4])
read <- function(name) {
  path <- file.path(folder, name)
  readBin(path, "double", file.size(path) / 8)
}
y <- read("y"); lambda <- read("lambda"); folds <- read("folds"); n <- length(folds)
if (family == "cox") y <- survival::Surv(y[1:n], y[-(1:n)])
X <- if (file.exists(file.path(folder, "rows"))) {
  Matrix::sparseMatrix(read("rows"), p = read("starts"), x = read("X"), index1 = FALSE,
                       dims = c(n, length(read("starts")) - 1))
} else matrix(read("X"), n)

fit <- function(X, y) suppressWarnings(
  glmnet(X, y, family, alpha = ratio, lambda = lambda, standardize = FALSE, thresh = 1e-10, maxit = 1e7)
)
parts <- lapply(c(0, setdiff(unique(folds), 0)), function(k) {
  kept <- k == 0 | folds != k
  list(X[kept, , drop = FALSE], y[kept])
})
job <- function() {
  if (length(parts) == 1) return(fit(X, y))
  parallel::mclapply(parts, function(part) fit(part[[1]], part[[2]]), mc.cores = cores)[[1]]
}
seconds <- c()
while (length(seconds) < 2 || length(seconds) < 8 && sum(seconds) < 1) {
  began <- Sys.time()
  result <- job()
  seconds <- c(seconds, as.numeric(Sys.time() - began, units = "secs"))
  if (sum(seconds) > 4) break
}
rows <- if (family == "multinomial") do.call(rbind, coef(result)) else coef(result)
writeBin(c(min(seconds), as.matrix(rows)), file.path(folder, "result"))
