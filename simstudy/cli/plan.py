"""Find by simulation the sample size, or another setting, at which a study reaches an aim.

Examples:
  simstudy plan experiment=exposure target.ratio=1.3 scenario.visit_interval=1,2,5
  simstudy plan experiment=exposure 'methods=[idm_ict]' n_train=3000 solve=target.ratio
  simstudy plan experiment=exposure aim.measure=width aim.value=0.4
  simstudy plan generator=fitted generator.model=out/pilot generator.data=pilot.csv
      'methods=[idm_ict]' target.covariate=smoker target.ratio=1.5

It also takes every setting of `simstudy run`.
"""


def main(overrides: list[str]) -> None:
    from simstudy.study.workers.launcher import warm_up

    warm_up()  # workers import while this process does
    from simstudy.api.planning import StudyPlan, answered
    from simstudy.config.planning import plan_questions

    asked = plan_questions([line for line in overrides if line not in ("-m", "--multirun")])
    result = answered(asked)
    print(result)
    if isinstance(result, StudyPlan):
        result.report()
        print(f"Wrote {asked.study.output / 'report.html'}, with tables/ and figures/ beside it.")
