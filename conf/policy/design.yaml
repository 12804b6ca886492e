# For an estimate from shots: the candidate that leaves the narrowest posterior.
kind: design
values: null
