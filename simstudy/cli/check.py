"""Check that your own method, generator or measure keeps the contract, on one small replicate.

Examples:
  simstudy check methods=my_method.yaml
  simstudy check 'methods=[my_method.yaml,reg_phm]' scenario=C baseline=mspline,weibull
  simstudy check generator=my_generator.yaml
  simstudy check measures=my_measure.yaml methods=reg_phm

Settings are those of `simstudy run`, with scenario B.1 and 500 subjects by default.
The exit status is 1 if a rule is broken.
"""


def main(overrides: list[str]) -> None:
    """Print a line for each rule."""
    from simstudy.api.running import print_verdicts
    from simstudy.config.plan import plan_study

    if not print_verdicts(plan_study("check", overrides)):
        raise SystemExit(1)
