"""Plug-in methods that take no time, and that misbehave on request."""

import os
import time
from pathlib import Path

import numpy as np

from simstudy.methods.contract import MethodResult


def marginal(sample, threshold=0.1):
    """Select by correlation with diagnosis, with some noise from the method's own stream."""
    ill = sample.outcome.ill
    score = (ill - ill.mean()) @ sample.covariates / len(ill)
    score += 0.01 * sample.rng.standard_normal(len(score))
    return MethodResult(
        selected={"0->1": np.abs(score) > threshold},
        predict=lambda covariates, times: ill.mean() * times / 18,
        estimates={"0->1": score},
        standard_errors={"0->1": np.full(len(score), 0.05)},
    )


def unlucky(sample):
    return sample.covariates[0, 0] > 0


def raising(sample):
    if unlucky(sample):
        raise ZeroDivisionError(f"nothing to divide in {Path(__file__).resolve()}")
    return marginal(sample)


def stalling(sample):
    result = vars(marginal(sample))
    return MethodResult(**result | {"converged": False, "message": "out of iterations"})


def crashing(sample):
    if unlucky(sample):
        os._exit(1)
    return marginal(sample)


def gated(sample, folder):
    """Logs each call. While `folder`/hold exists, calls after the fourth wait."""
    calls, hold = Path(folder, "calls"), Path(folder, "hold")
    with calls.open("a") as file:
        file.write(f"{os.getpid()}\n")
    if len(calls.read_text().split()) > 4:
        while hold.exists():
            Path(folder, f"waiting-{os.getpid()}").touch()
            time.sleep(0.02)
    return marginal(sample)
