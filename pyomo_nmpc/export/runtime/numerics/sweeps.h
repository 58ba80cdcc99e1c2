/* Directions through one factored stage, forward and in reverse. */
#ifndef RUNTIME_SWEEPS_H
#define RUNTIME_SWEEPS_H

#include "chain.h"

INLINE void run_rows(const Program *p, const double *coefficient, double *nodes, int first, int last, int seeded)
{
    const Index *source = p->source;
    for (int r = first; r < last; r++) {
        double total = seeded ? nodes[p->target[r]] : 0.0;
        for (size_t e = p->start[r], stop = p->stop[r]; e < stop; e++)
            total += coefficient[e] * nodes[source[e]];
        nodes[p->target[r]] = total;
    }
}

/* One direction, in place: the entering state, the controls and the constant give all other nodes. */
LOCAL void sweep_one(const Chain *chain, int k, double *nodes)
{
    const Stage *s = chain->stage;
    const Program p = program_of(chain, k);
    if (p.seeded != NULL) {
        clear(nodes + s->states + s->controls, s->functions);
        p.seeded(coefficients_of(chain, k), nodes);
    } else {
        run_rows(&p, coefficients_of(chain, k), nodes, 0, rows_in(s), 0);
    }
}

/* Likewise with a constant of zero, to make up for these errors of the functions: a simplified Newton step. */
LOCAL void sweep_errors(const Chain *chain, int k, const double *errors, double *nodes)
{
    const Stage *s = chain->stage;
    const double *coefficient = coefficients_of(chain, k);
    Program p = program_of(chain, k);
    for (int r = 0; r < s->equations; r++)
        nodes[p.target[r]] = errors[p.pivot_row[r]] * coefficient[p.inverses + r];
    copy(nodes + s->variables, errors + s->equations, s->functions - s->equations);
    nodes[s->one] = 0.0;
    if (p.seeded != NULL) {
        p.seeded(coefficient, nodes);
        return;
    }
    run_rows(&p, coefficient, nodes, 0, s->equations, 1);
    run_rows(&p, coefficient, nodes, s->equations, 2 * s->equations, 0);
    run_rows(&p, coefficient, nodes, 2 * s->equations, rows_in(s), 1);
}

INLINE void run_block(const Chain *chain, int k, int with_constant, const int width)
{
    const Program p = program_of(chain, k);
    const Index *stops = with_constant ? p.stop : p.driven_stop;
    const double *coefficient = coefficients_of(chain, k);
    double *nodes = chain->scratch.nodes;
    for (int r = 0, rows = rows_in(chain->stage); r < rows; r++) {
        Vector total[MOST_BLOCK / WIDE];
        EACH(c, width) total[c / WIDE] = ZERO;
        for (size_t e = p.start[r], stop = stops[r]; e < stop; e++) {
            const double *source = nodes + (size_t)p.source[e] * width;
            EACH(c, width) total[c / WIDE] += coefficient[e] * OF(source + c);
        }
        double *target = nodes + (size_t)p.target[r] * width;
        EACH(c, width) AT(target + c) = total[c / WIDE];
    }
}

/* The width of the next block, if so many directions are left. */
INLINE int block_of(int left) { return left >= BLOCK ? BLOCK : left >= 24 ? 24 : left >= 16 ? 16 : LANES; }

/* A block of directions, which stands in the scratch as [node][width]. */
LOCAL void sweep_block(const Chain *chain, int k, int with_constant, int width)
{
    if (!chain->is_repivoted[k] && chain->stage->program.block != NULL)
        chain->stage->program.block(coefficients_of(chain, k), chain->scratch.nodes, (size_t)width);
    else if (width == BLOCK)
        run_block(chain, k, with_constant, BLOCK);
    else if (width == 24)
        run_block(chain, k, with_constant, 24);
    else if (width == 16)
        run_block(chain, k, with_constant, 16);
    else
        run_block(chain, k, with_constant, LANES);
}

/* The transpose, for weights [node][LANES] in the scratch. Those of the state, the controls and the constant become
 * the derivatives of the weighted sum of all nodes; the others become zero. */
LOCAL void sweep_back(const Chain *chain, int k)
{
    const Program p = program_of(chain, k);
    const double *coefficient = coefficients_of(chain, k);
    double *nodes = chain->scratch.nodes;
    for (int r = rows_in(chain->stage) - 1; r >= 0; r--) {
        Vector weight[LANES / WIDE];
        double *target = nodes + (size_t)p.target[r] * LANES;
        EACH(c, LANES) weight[c / WIDE] = OF(target + c);
        EACH(c, LANES) AT(target + c) = ZERO;
        for (size_t e = p.start[r], stop = p.stop[r]; e < stop; e++) {
            double *source = nodes + (size_t)p.source[e] * LANES, factor = coefficient[e];
            EACH(c, LANES) AT(source + c) += factor * weight[c / WIDE];
        }
    }
}

/* Likewise for one set of weights, which also gives each equation's multiplier. */
LOCAL void sweep_multipliers(const Chain *chain, int k, double *weights, double *multipliers)
{
    const Program p = program_of(chain, k);
    const double *coefficient = coefficients_of(chain, k);
    for (int r = rows_in(chain->stage) - 1; r >= 0; r--) {
        double weight = weights[p.target[r]];
        weights[p.target[r]] = 0.0;
        for (size_t e = p.start[r]; e < p.stop[r]; e++)
            weights[p.source[e]] += coefficient[e] * weight;
        if (r < chain->stage->equations)
            multipliers[p.pivot_row[r]] = weight * coefficient[p.inverses + r];
    }
}

#endif
