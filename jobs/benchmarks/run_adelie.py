"""Time adelie's `gaussian_cov`. Runs in adelie's own environment, which needs numpy < 2.

Usage: python run_adelie.py PROBLEM.npz ANSWER.npz TOL
"""

import sys
import time

import adelie
import numpy as np


def main(problem_path: str, answer_path: str, tol: str) -> None:
    problem = np.load(problem_path)
    gram = adelie.matrix.dense(np.asfortranarray(problem["gram"]), method="cov")
    cross, penalties, group = problem["cross"], problem["penalties"], int(problem["group"])
    groups = np.arange(0, cross.shape[1], group)
    seconds = []
    for _ in range(2):
        started = time.perf_counter()
        paths = [
            adelie.solver.gaussian_cov(
                gram,
                row,
                groups=groups,
                penalty=np.ones(len(groups)),
                lmda_path=penalties,
                tol=float(tol),
                max_iters=10**7,
                early_exit=False,
                progress_bar=False,
            ).betas
            for row in cross
        ]
        seconds.append(time.perf_counter() - started)
    coefs = np.stack([path.toarray() for path in paths], axis=1)
    np.savez(answer_path, seconds=min(seconds), coefs=coefs)


if __name__ == "__main__":
    main(*sys.argv[1:])
