"""Numbers and names as messages give them."""


def rounded(factor: float) -> str:
    """To two digits, and without an exponent: 2,700 and not 2.74e+03."""
    return f"{float(f'{factor:.2g}'):,.15g}"


def printable(name: str) -> str:
    """On one line: a newline or a tab is written as its escape."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in name)


def plot_label(name: str) -> str:
    """matplotlib would read what stands between two dollar signs as a formula."""
    return printable(name).replace("$", r"\$")
