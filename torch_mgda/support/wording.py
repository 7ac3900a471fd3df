"""Numbers as messages give them."""


def rounded(factor: float) -> str:
    """To two digits, and without an exponent: 2,700 and not 2.74e+03."""
    return f"{float(f'{factor:.2g}'):,.15g}"
