"""The gauntlet: small, hard plants in closed loop, with every strategy and estimator at its default options.

A run is one plant, task, estimator and strategy, against equations that SciPy integrates. Runs that differ only in
their strategy are rivals: they have the same start and the same noise. Each plant gives its variables a size, the
range over which they move, and all tolerances are shares of that. A run passes if all of this holds:

1. Nothing raises an exception, and the true plant does not run away to where SciPy cannot follow it.
2. Every input is within its bounds, exactly.
3. The limited variable is never beyond its limit by more than 2 % of its size, looked at 8 times a sample. That
   allows for the sensors' noise of 0.2 %, and for what happens between the controller's nodes. Where the limit
   starts broken, the run ends within that tolerance, and the integral of its violation beyond the tolerance is at
   most 10 % above the least among its rivals, plus that of one tolerance for half a sample.
4. It arrives, so that rivals cannot pass by failing alike. When a reachable setpoint's time is over, each tracked
   variable is within 5 % of its size of it. With an unreachable setpoint, it comes within 5 % of the limit.
5. Its cost, which is the controller's own integrated on the true plant, is at most 10 % above the least among the
   rivals that meet rules 1 to 4, plus the cost of an error of 1 % of each tracked variable's size throughout.

In the task `mismatch` the model's parameters are 10 % off, and the loop has offsets. Two things then differ:

- Rules 3 and 4 judge what a sensor shows by its true value, and anything else by its estimate.
- Rule 3 also allows for the model's greatest error in the limited variable over one sample, except when a setpoint's
  time is over.

A miss is silent if every move and every estimate of the run was ok, and the package raised nothing. The targets are
that at least 98 % of the runs pass, and that no miss is silent; otherwise the exit code is 1.
"""
