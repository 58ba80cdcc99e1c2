"""The problem that both methods solve:

    minimize |e|^2 / 2 + sum (penalty t + t^2 / (2 give)),      lower - t <= value + normal' e <= upper + t

A row that has no give is hard. A *table* has the rows' values, their lower limits and their upper ones.
"""

from pyomo_nmpc.arrays import Floats, Indices
from pyomo_nmpc.solvers.kernels.compilation.records import Record, array

ROW_TOLERANCE = 1e-9  # by which a row may pass its limit
SLACK_RANGE = 1e7  # a violation this large would double its price: the penalty is linear to seven digits

# The piece of its cost that a row is on. At a lower limit, these are negative.
WITHIN = 0  # its limits, with no multiplier
AT_LIMIT = 1
PAST_LIMIT = 2  # with a multiplier above the penalty

OPTIMAL = 0
CONFLICT = 1  # of hard rows
STUCK = 2  # a method has found neither


class Rows(Record):
    """The arrays by row may have room for more."""

    count: Indices = array(int)
    penalty: Floats = array(float)
    give: Floats = array(float)
    pieces: Indices = array(int)  # a guess, and then those of the solution
    values: Floats = array(float)  # at the solution
    duals: Floats = array(float)  # positive at an upper limit
    free: Floats = array(float)  # e, with padding
