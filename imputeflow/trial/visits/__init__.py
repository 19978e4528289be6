"""An outcome that is measured at each visit."""
