# Runs the jobs of a sweep side by side on this machine. Needs the extra `sweep`.
defaults:
  - joblib

n_jobs: -1 # one job a core
batch_size: 1
