"""Print what one core does in a second: operations in a matrix product, or bytes through memory.

Usage: python benches/limits.py arithmetic|memory
"""

import sys
import timeit

import numpy as np

if __name__ == "__main__":
    matrix, vector = np.ones((1500, 1500)), np.ones(25_000_000)
    if sys.argv[1] == "arithmetic":
        print(2 * 1500**3 / min(timeit.repeat(lambda: matrix @ matrix, number=1)))
    else:
        print(2 * vector.nbytes / min(timeit.repeat(lambda: np.multiply(vector, 1, out=vector), number=1)))
