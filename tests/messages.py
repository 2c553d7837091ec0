"""Reading the warnings that a test has caught."""


def told(caught):
    """Their texts, but for unclosed files. An earlier test's mean field may be collected at any
    time, and then warns of PySCF's temporary file."""
    return [str(w.message) for w in caught if w.category is not ResourceWarning]
