"""The one drawing of a model, for rendered frames, notebooks, reports and the manual."""
