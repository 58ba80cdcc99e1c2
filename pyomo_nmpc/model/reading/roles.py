"""Which variables are states, and what their rates are."""

import itertools
from collections.abc import Iterable, Mapping

import casadi as ca
from pyomo.core.base.var import VarData

from pyomo_nmpc.errors import ModelError, listing
from pyomo_nmpc.model.components.inventory import Inventory
from pyomo_nmpc.model.reading.constraints import Constraints
from pyomo_nmpc.model.reading.time_slices import Declared, Slices


class Roles:
    """A variable and its derivatives make a chain. All of it but the last link are states.

    The last link is a rate that the equations determine, unless it is declared. So is it if an input's derivative is
    needed, by an equation or as often as `needed` says: the input is then a state, and the last link is moved.
    """

    def __init__(
        self,
        inventory: Inventory,
        slices: Slices,
        constraints: Constraints,
        declared: Declared,
        needed: Mapping[str, int],
    ) -> None:
        self._inventory = inventory
        self._slices = slices
        self._constraints = constraints
        self._declared = declared
        graph = slices.graph
        self._used = set(graph.names_in(constraints.equations.values()))
        self._limited = set(graph.names_in(relation.node for relation in constraints.inequalities.values()))
        self.added: dict[str, str] = {}  # links that the model has no Var for -> the link before
        self.steered: dict[str, str] = {}  # inputs that have become states -> the last link
        self.rate_of: dict[str, str] = {}
        self._chains: dict[str, list[str]] = {}
        first = self._needed(inventory.rates)
        second = self._needed(inventory.accelerations)
        any_first = {state: rate for rate, state in inventory.rates.items()} | first
        for name in dict.fromkeys([*first, *second, *needed]):
            chain = [name]
            for known in [any_first.get(name), second.get(name), None][
                : max(2 if name in second else name in first, needed.get(name, 0))
            ]:
                chain.append(known or f"{chain[-1]}.rate")
                self.added |= {} if known else {chain[-1]: chain[-2]}
            self._link(chain)
            self._chains[chain[-1]] = chain
        self.declared = declared._replace(inputs=[self.steered.get(name, name) for name in declared.inputs])
        order = [*inventory.variables, *self.added]
        self.states = [name for name in order if name in self.rate_of]
        if not self.states:
            raise ModelError(
                f"No active equation has a derivative in '{inventory.time.name}', so the model has no states. "
                "Write each balance with a DerivativeVar."
            )
        unknown = (self._used | self._limited) - {*self.states, *self.rate_of.values(), *self.declared.names}
        self.algebraics = [name for name in inventory.variables if name in unknown]

    def _needed(self, derivatives: Mapping[str, str]) -> dict[str, str]:
        """By variable, those that stand in an equation."""
        slices = self._slices
        used = self._used
        declared = self._declared.names
        found = dict[str, str]()
        for rate, state in derivatives.items():
            if slices.known(state) is not None:
                continue
            held = slices.known(rate)
            if held is not None and (state in used or rate in used):
                if state in declared:
                    raise self.clash(state, rate)
                self._constraints.equations[f"{rate} is fixed"] = slices.graph.apply(
                    ca.OP_SUB, slices.graph.symbol(rate), held
                )
            elif rate not in used and not (rate in declared or (state in used and rate in self._limited)):
                continue
            if state in found:
                raise ModelError(
                    f"'{state}' has two derivatives, '{found[state]}' and '{rate}'. Use one in all equations."
                )
            found[state] = rate
        return found

    def _link(self, chain: list[str]) -> None:
        graph = self._slices.graph
        declared = self._declared
        name, *_, last = chain
        given = [link for link in chain if link in declared.names]
        if given and given != [last]:
            if given != [name] or name not in declared.inputs:
                raise self.clash(given[0], chain[chain.index(given[0]) + 1])
            self.steered[name] = last
            self._slices.note(
                f"The equations need the derivative of the input '{name}', so that is a state, and the input "
                f"is its rate '{last}'."
            )
        for state, rate in itertools.pairwise(chain):
            if rate == last and not given:
                self.rate_of[state] = rate
            else:
                self.rate_of[state] = rate_name = f"<{state}'>"
                self._constraints.equations[f"{rate} is the rate of {state}"] = graph.apply(
                    ca.OP_SUB, graph.symbol(rate_name), graph.symbol(rate)
                )

    def chain_to(self, name: str) -> list[str]:
        """The chain of which an input is the last link."""
        return self._chains.get(name, [name])

    def clash(self, state: str, rate: str) -> ModelError:
        return ModelError(
            f"'{state}' has the derivative '{rate}', so it is a state. Leave it out of what is declared; or, if it is "
            f"given from outside, declare '{rate}' in its place."
        )

    def check(self, elsewhere: set[str]) -> None:
        """`elsewhere` are the variables of the outputs."""
        anywhere = self._used | self._limited | elsewhere | {*self._inventory.rates, *self._inventory.accelerations}
        if idle := [name for name in self._declared.inputs if name not in anywhere and name not in self.steered]:
            raise ModelError(f"No active equation uses the input {listing(idle)}. Remove it from inputs=.")
        if discrete := self.discrete([*self.states, *self.algebraics]):
            raise ModelError(
                f"'{discrete[0]}' is discrete, which only an input can be. Declare it in inputs=, fix it, or give it a "
                "continuous domain."
            )
        if uneven := [name for name in self.discrete(self.declared.inputs) if not self._data(name).is_integer()]:
            raise ModelError(
                f"The values of the input '{uneven[0]}' are no range of integers. Number them 0, 1, 2 and so on."
            )

    def _data(self, name: str) -> VarData:
        return next(iter(self._inventory.variables.get(name, {}).values()), None)

    def discrete(self, names: Iterable[str]) -> list[str]:
        found = ((name, self._data(name)) for name in names)
        return [
            name for name, data in found if data is not None and data.is_variable_type() and not data.is_continuous()
        ]
