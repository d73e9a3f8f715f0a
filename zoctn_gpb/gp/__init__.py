"""The Gaussian process, on cells: the distinct (time, place) points of the data.

Under the Laplace approximation, all that a cell's rows say about its GP value is one
pseudo-observation and its precision W. Those are jointly ``N(0, K + diag(1 / W))``, and the Vecchia
approximation of that matrix has an explicit sparse inverse (Zilber and Katzfuss, 2021).
"""
