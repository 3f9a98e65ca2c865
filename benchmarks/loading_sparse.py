"""From a LIBSVM file of 400,000×100,000 to a model, measured as in `loading`.

Of scikit-learn's other solvers, sag and saga are left out for the time that they take, and
newton-cholesky would need a matrix of 80 GB.
"""

from benchmarks.loading import compare
from benchmarks.loading_data import libsvm_file

if __name__ == "__main__":
    compare(libsvm_file(400_000), "logistic", ["lbfgs", "newton-cg", "liblinear"], target=1)
