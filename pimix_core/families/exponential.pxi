# The Weibull with a scale of 1.

declare("exponential", weibull_hazard, weibull_density, NULL, {}, True)
