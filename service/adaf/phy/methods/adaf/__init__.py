"""The paper's Section III, in its order.

| Equations | Module |
|---|---|
| (5), (6): the angle-constraining matrix, and the block behind it | `beams`, `outputs` |
| (9) to (11), (13), (16) to (18): the cost G and its derivatives | `cost` |
| (13), (15), (19): its maximum, by Newton's method | `newton` |
| (7), (12), (14), (20): the ADAF vectors, and their SINRs | `beamformers` |
| (21): each branch's channel, for MRC | `combining` |

`solver` runs the search for each user, `statistics` and `search` judge it, and `estimator` is the method.
"""
