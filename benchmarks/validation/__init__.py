"""Does `validation` find the coefficients of a sweep, in one run?"""
