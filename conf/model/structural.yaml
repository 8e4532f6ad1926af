# A level, its slope and a season. Find their variances with algorithm=fit.
level: level_variance
slope: slope_variance # null for no slope
season: season_variance # 0 for a season that does not drift
R: noise_variance
period: 12 # in steps, or with dated rows a span such as 1year or 24h
harmonics: null # null for all; a few give a smooth season
parameters: { level_variance: 0.1, slope_variance: 0.001, season_variance: 0.001, noise_variance: 1 }
