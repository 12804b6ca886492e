# A GRU. A null setting takes the policy's own default.
kind: recurrent
hidden: null
