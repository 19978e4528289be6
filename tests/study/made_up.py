from imputeflow.study.pooled import AnalysisResult


def pooled(terms, **keys):
    about = {"model": "linear", "formula": None, "text": "", "n": 50, "confidence": 0.95, "ratio": None}
    details = {label: {"role": "effect", "scale": "identity"} for label in terms}
    return AnalysisResult(terms=terms, term_details=details, headline=list(terms), **about | keys)
