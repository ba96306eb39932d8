"""What the estimators return. It is defined for all planners in `planners.estimates`."""

from planners.estimates import BatchMeans, Estimate, EstimateWarning

__all__ = ["BatchMeans", "Estimate", "EstimateWarning"]
