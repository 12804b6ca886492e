# A linear filter over the newest sample and the `memory` before it.
kind: linear
memory: null
