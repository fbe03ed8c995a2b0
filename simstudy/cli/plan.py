"""Find by simulation the sample size, or another setting, at which a study reaches an aim.

Examples:
  simstudy plan experiment=exposure target.ratio=1.3 scenario.visit_interval=1,2,5
  simstudy plan experiment=exposure 'methods=[idm_ict]' n_train=3000 solve=target.ratio
  simstudy plan experiment=exposure aim.measure=width aim.value=0.4
  simstudy plan generator=fitted generator.model=out/pilot generator.data=pilot.csv
      'methods=[idm_ict]' target.covariate=smoker target.ratio=1.5

It takes every setting of `simstudy run`. Each condition and each method gets an answer.

Settings:
  solve          one numeric setting (default: n_train). The search starts at its value
  aim.measure    the target's power (default), or the width or coverage of its interval;
                 tpr, fpr, fdr or exact; msep, brier, auc, calibration, or a YAML file
  aim.value      what the measure's mean should be (default: 0.8)
  aim.precision  half the width of the answer's Monte Carlo interval (default: 0.05, or 5%)
  aim.range      [low,high]; by default a factor of 10 either way, and for n_train of 100
  replicates     the most fits for one answer (default: 3000)
  output         default out/plan; a plan computes only what the folder lacks
"""


def main(overrides: list[str]) -> None:
    from simstudy.study.isolation.launcher import warm_up

    warm_up()  # workers import while this process does
    from simstudy.api._planning import StudyPlan, answered
    from simstudy.config._planning import plan_questions

    asked = plan_questions([line for line in overrides if line not in ("-m", "--multirun")])
    result = answered(asked)
    print(result)
    if isinstance(result, StudyPlan):
        result.report()
        print(f"Wrote {asked.study.output / 'report.html'}, with tables/ and figures/ beside it.")
