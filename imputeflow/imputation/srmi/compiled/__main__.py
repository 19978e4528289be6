"""What `imputeflow compile` was called in release 0.1.0."""

from imputeflow.imputation.precompiling import compile_imputation

if __name__ == "__main__":
    compile_imputation()
