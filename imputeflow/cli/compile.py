"""`imputeflow compile`"""


def compile() -> None:
    """Compile the kernels now, as when you build a container, and not in the first analysis."""
    import imputeflow as imf
    from imputeflow.cli.terminal import say
    from imputeflow.imputation.precompiling import compile_imputation, made_up_table

    compile_imputation()
    # A trial's event times use those of Cox's model, and one of their own.
    trial = {"arm": "arm", "reference": "A", "time": "time", "event": "event", "planned_end": 10}
    sets = imf.impute(made_up_table(), trial=trial | {"dropout": "all"}, engine="cox", m=2, seed=1)
    imf.analyse(sets, model="hazard_ratio")
    say("The kernels are compiled.")
