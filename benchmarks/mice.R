# Usage: Rscript mice.R TABLE.csv M SWEEPS FIRST_SET.csv CALL. A call, if not empty, gives the table.
# Prints the CPU seconds, the peak MB and the version.
arguments <- commandArgs(trailingOnly = TRUE)
suppressMessages(library(mice))
table <- read.csv(arguments[1], na.strings = "", stringsAsFactors = TRUE)
if (nzchar(arguments[5])) table <- eval(parse(text = arguments[5]))
invisible(mice(if (ncol(table) >= 20) head(table, 300) else table, m = 1, maxit = 1, printFlag = FALSE))
spent <- system.time(
  sets <- mice(table, m = as.integer(arguments[2]), maxit = as.integer(arguments[3]), seed = 1, printFlag = FALSE)
)
peak <- grep("VmHWM", readLines("/proc/self/status"), value = TRUE)
write.csv(complete(sets, 1), arguments[4], row.names = FALSE)
cat(spent[["user.self"]] + spent[["sys.self"]], as.numeric(gsub("[^0-9]", "", peak)) / 1024,
    as.character(packageVersion("mice")), basename(dirname(extSoftVersion()[["BLAS"]])), "\n")
