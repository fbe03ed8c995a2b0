"""Run a simulation study, or continue one, and write its tables, figures and page.

Examples:
  simstudy run                                  six scenarios, 10 replicates, five methods
  simstudy run experiment=paper                 the paper's 6 x 500 replicates
  simstudy run experiment=exposure target.ratio=1,1.3 scenario.visit_interval=1,4
  simstudy run scenario=B,C covariates=toeplitz replicates=100 seed=7 output=out/bc
  simstudy run scenario=B n_train=500,2000,8000 'methods=[reg_idm_ict,reg_phm]' baseline=weibull
  simstudy run scenario=mine.yaml 'methods=[reg_idm_ict,my_method.yaml]'
  simstudy run backend=dask backend.address=tcp://127.0.0.1:8786

Settings that can be swept, as a,b,c or 'range(start,stop,step)':
  scenario      A, B, C or a YAML file (default: A,B,C)
  scenario.     visit_interval, jitter, visits, dropout, end, effect_size, and for each of
                illness., death. and death_after_illness.: shape, rate or incidence, covariates,
                effects
                departures from the model: frailty, clock, late_effect, ill_dropout,
                sensitivity, entry, and a family (weibull, gompertz, piecewise) for each transition
  covariates    independent, toeplitz, resample (with covariates.data) or a YAML file
                (default: independent,toeplitz)
  covariates.   count, correlation, block_size, matrix, binary, prevalence, skewed
  generator     fitted (with generator.model and generator.data) or a YAML file of your own
  target.       covariate, transition (illness, death, death_after_illness) and ratio:
                the one effect that the study is about
  n_train, n_test, seed
  baseline      mspline (default), weibull, gompertz, piecewise or a YAML file; baseline.knots
  grid          null for log-spaced lambdas, or [low,high] for equidistant ones
  method.NAME.  a method's own, such as method.reg_idm_ict.penalty=elastic_net,mcp

Other settings:
  methods       a list of names or YAML files, by default
                [reg_idm_ict,oracle_idm_ict,reg_idm_tt,reg_phm,reg_cox]
  measures      a list of msep, brier, auc, calibration or YAML files; measure.NAME.horizon.
                With a target, msep is computed only if it is listed
  experiment    a named set of settings, such as paper or exposure, or a YAML file
  replicates    default 10
  output        default out/study; a run computes only what the folder lacks
  n_jobs        default: all cores
  backend       local (default) or dask; backend.address, .timeout, .worker_timeout
  retry_failed  true computes failed and unconverged fits again, on the same data
  timeout       seconds for one fit, after which it is stored as failed
  precision.    measure and mcse: add replicates until that is met, up to `replicates`
  dry_run       true shows the settings, the fits to do and their time, and writes nothing
  report.       title, and reference: the method that the others are compared with
"""

from simstudy.cli.report import publish


def main(overrides: list[str]) -> None:
    from simstudy.study.isolation.launcher import warm_up

    warm_up()  # workers import while this process does
    from simstudy.api.running import DryRun, carry_out
    from simstudy.config.plan import plan_study

    plan = plan_study("run", [line for line in overrides if line not in ("-m", "--multirun")])
    study = carry_out(plan)
    if isinstance(study, DryRun):
        print(study)
    else:
        publish(study, plan.output)
