"""A small stage's sweeps as straight code. Its nodes then stay in registers; a table sends each through memory."""

from collections.abc import Callable, Iterator

from pyomo_nmpc.export.tables.c_source import Source
from pyomo_nmpc.solvers.linearized.pivoting import Elimination

_MOST_ENTRIES = 600  # beyond these, the code takes long to compile and gains little


def _statements(order: Elimination, kind: str, node: Callable[[int], str], *, seeded: bool) -> Iterator[str]:
    """A `seeded` forward row or function adds to what its node holds."""
    equations = order.pivot_rows.size
    known = dict[int, str]()
    for row, target in enumerate(order.target.tolist()):
        is_backward = equations <= row < 2 * equations
        is_final = row >= equations
        sources = [(e, int(order.source[e])) for e in range(order.start[row], order.start[row + 1])]
        # What has been computed last comes last, so the rest of the sum need not wait for it.
        sources.sort(key=lambda entry: int(known.get(entry[1], "r-1")[1:]))
        terms = [node(target)] * (seeded and not is_backward)
        terms += [
            known[source] if is_backward and source == target else f"c[{e}] * {known.get(source) or node(source)}"
            for e, source in sources
        ]
        known[target] = f"r{row}"
        yield f"const {kind} r{row} = {' + '.join(terms)};" + f" {node(target)} = r{row};" * is_final


def write_sweeps(source: Source, name: str, order: Elimination) -> dict[str, object]:
    """The members of its `Program`; none for a large stage."""
    if order.arrangement.size > _MOST_ENTRIES:
        return {}
    one = _statements(order, "double", lambda i: f"n[{i}]", seeded=True)
    many = _statements(order, "Vector", lambda i: f"AT(n + {i} * width)", seeded=False)
    loop = ["for (const double *end = n + width; n < end; n += WIDE) {", *(f"    {line}" for line in many), "}"]
    return {
        "seeded": source.function(f"{name}_seeded", "const double *RESTRICT c, double *RESTRICT n", one),
        "block": source.function(f"{name}_block", "const double *RESTRICT c, double *RESTRICT n, size_t width", loop),
    }
