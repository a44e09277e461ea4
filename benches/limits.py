"""Print the seconds that one core takes for 100 GFLOP of matrix products, or to move 10 GB.

Usage: python benches/limits.py arithmetic|memory
"""

import sys
import timeit

import numpy as np

if __name__ == "__main__":
    matrix, vector = np.ones((1500, 1500)), np.ones(25_000_000)
    if sys.argv[1] == "arithmetic":
        print(min(timeit.repeat(lambda: matrix @ matrix, number=1)) * 100e9 / (2 * 1500**3))
    else:
        print(
            min(timeit.repeat(lambda: np.multiply(vector, 1, out=vector), number=1))
            * 10e9
            / (2 * vector.nbytes)
        )
