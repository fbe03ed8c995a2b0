"""Run a simulation study, or continue one, and write its tables, figures and page.

Examples:
  simstudy run                                  six scenarios, 10 replicates, five methods
  simstudy run experiment=paper                 the paper's 6 x 500 replicates
  simstudy run experiment=exposure target.ratio=1,1.3 scenario.visit_interval=1,4
  simstudy run scenario=B,C covariates=toeplitz replicates=100 seed=7 output=out/bc
  simstudy run scenario=B n_train=500,2000,8000 'methods=[reg_idm_ict,reg_phm]' baseline=weibull
  simstudy run scenario=mine.yaml 'methods=[reg_idm_ict,my_method.yaml]'
  simstudy run backend=dask backend.address=tcp://127.0.0.1:8786

A setting of the data, the baseline or a method is swept as a,b,c or 'range(start,stop,step)'.
"""

from simstudy.cli.report import publish


def main(overrides: list[str]) -> None:
    from simstudy.study.workers.launcher import warm_up

    warm_up()  # workers import while this process does
    from simstudy.api.running import DryRun, carry_out
    from simstudy.config.plan import plan_study

    plan = plan_study("run", [line for line in overrides if line not in ("-m", "--multirun")])
    study = carry_out(plan)
    if isinstance(study, DryRun):
        print(study)
    else:
        publish(study, plan.output)
