"""Check that a method keeps the contract, on one small simulated replicate.

Examples:
  simstudy check methods=my_method.yaml
  simstudy check 'methods=[my_method.yaml,reg_phm]' scenario=C baseline=mspline,weibull

Settings are those of `simstudy run`, with scenario B.1 and 500 subjects by default.
The exit status is 1 if a method breaks a rule.
"""

import traceback


def main(overrides: list[str]) -> None:
    from simstudy.config.plan import plan_study
    from simstudy.measures.fits import ContractError
    from simstudy.study.conformance import check_method

    cells = plan_study("check", overrides).cells
    for cell in cells:
        cell.method.build()
    passed = True
    for cell in cells:
        print(f"{cell.method.name} in {cell.design.label}, {cell.baseline.name} baseline")
        try:
            findings = check_method(cell)
        except ContractError as error:
            findings = {str(error): False}
        except Exception:  # the author needs the line of their own code
            findings = {f"runs without an error\n{traceback.format_exc()}": False}
        for rule, kept in findings.items():
            print(f"  {'ok    ' if kept else 'FAILED'} {rule}")
        passed &= all(findings.values())
    if not passed:
        raise SystemExit(1)
