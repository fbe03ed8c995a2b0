import numpy as np
from simstudy.study.contract import MethodResult


def screening(sample, threshold=3.0):
    ill = sample.outcome.ill
    z = (ill - ill.mean()) @ sample.covariates / (ill.std() * np.sqrt(len(ill)))
    return MethodResult(selected={"0->1": np.abs(z) > threshold}, predict=lambda z, t: t / 18)
