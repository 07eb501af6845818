from ._calculation import bayesian_limit as bayesian_limit
from ._calculation import credible_interval as credible_interval
from ._method import Bayesian as Bayesian
