"""The square-root form of the Kalman filter, for series that are ill-conditioned in covariance form.

Each quantity is a row of coefficients on `[1 for each series | d | xi]`: its means, its dependence on the
diffuse part d, of which nothing is known, and on independent standard normal variables xi. A measurement is
a change of those coordinates, so no covariance is formed or subtracted, and a smoother undoes the changes.
"""
