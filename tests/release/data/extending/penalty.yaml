_target_: mine.LogPenalty
scale: 0.1
