from .plots.decisions import plot_policy as plot_policy, plot_regret as plot_regret
from .report import write_report as write_report
from .results import Results as Results, load_results as load_results
from .running.runner import compare as compare
from .study.reader import Study as Study, load_study as load_study
