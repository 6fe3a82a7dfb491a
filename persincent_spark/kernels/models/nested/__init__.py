"""The nested logit: its `likelihood`, its `utility` with the draws, and its `choosers`.

Each alternative is in one nest, whose coefficient λ is in (0, 1]. Its probability is that of its
nest times its share *within* the nest. Those in no nest are one nest with λ = 1.
"""
