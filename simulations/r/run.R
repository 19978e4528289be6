# Recomputes the answers in imputeflow/qualification/reference/references.json, with R alone and none of imputeflow's code.
#
#   Rscript run.R [--write] [PART ...]
#
# It compares each part with what is stored, and exits with 1 if one differs. `--write` stores it instead.
# With no PART it runs them all. It needs jsonlite, mice, mitml, pan, lme4 and survival.

here <- dirname(normalizePath(gsub("~+~", " ", sub("^--file=", "", grep("^--file=", commandArgs(), value = TRUE)),
                                   fixed = TRUE)))
root <- file.path(here, "..", "..")
store <- file.path(root, "imputeflow", "qualification", "reference", "references.json")

read_reference <- function(name) {
  folders <- c(dirname(store), file.path(root, "configs", "data"), Sys.getenv("IMPUTEFLOW_REFERENCE_DATA"))
  found <- Filter(file.exists, file.path(folders, name))
  if (!length(found)) stop(name, " is not shipped. Name its folder in IMPUTEFLOW_REFERENCE_DATA.")
  read.csv(found[1], na.strings = "", stringsAsFactors = TRUE)
}

# A simulated answer, for each row of `draws`: its mean, its SD between runs, and the number of runs.
simulated <- function(draws) {
  apply(draws, 1, function(x) list(mean = mean(x, na.rm = TRUE), sd = sd(x, na.rm = TRUE), runs = sum(!is.na(x))))
}

parts <- list()
part <- function(name, model, packages, compute) {
  parts[[name]] <<- list(program = program, model = model, packages = packages, compute = compute)
}
for (program in setdiff(list.files(here, "\\.R$"), "run.R")) source(file.path(here, program), local = new.env())

arguments <- commandArgs(trailingOnly = TRUE)
chosen <- setdiff(arguments, "--write")
if (!length(chosen)) chosen <- names(parts)
if (!all(chosen %in% names(parts))) stop("The parts are: ", paste(names(parts), collapse = ", "))

as_json <- function(x) jsonlite::toJSON(x, auto_unbox = TRUE, digits = I(12), pretty = TRUE)
differing <- 0
for (name in chosen) {
  own <- parts[[name]]
  for (package in own$packages) suppressMessages(library(package, character.only = TRUE))
  set.seed(1)
  answer <- own$compute()
  stored <- jsonlite::read_json(store)
  if ("--write" %in% arguments) {
    versions <- c(paste("R", getRversion()), vapply(own$packages, function(p) paste(p, packageVersion(p)), ""))
    about <- list(model = own$model, program = own$program, versions = paste(versions, collapse = ", "))
    stored[[name]] <- c(about, answer)
    writeLines(as_json(stored), store)
  } else {
    old <- unlist(stored[[name]][names(answer)])
    new <- unlist(answer)
    largest <- if (identical(names(old), names(new))) max(abs(old - new) / pmax(abs(old), 1e-3)) else Inf
    same <- largest <= 1e-6
    cat(name, if (same) "agrees with" else "DIFFERS from", "the stored answers; the largest relative difference is",
        signif(largest, 2), "\n")
    differing <- differing + !same
  }
}
quit(status = as.integer(differing > 0))
