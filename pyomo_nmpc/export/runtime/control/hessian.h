/* The cost of a stage's QP, as a Hessian in its nodes.
 *
 * It is that of Gauss and Newton: twice the cost's scale on each residual. Where SQP crawls with that, it takes the
 * exact Hessian of the Lagrangian, and adds curvature until the QP is convex. */
#ifndef RUNTIME_HESSIAN_H
#define RUNTIME_HESSIAN_H

#include "numbers.h"

INLINE int is_exact(const Controller *m) { return HAS_CURVATURE && m->curvature.is_used; }

/* The nodes that the cost has. Those that depend on all earlier moves, the dense ones, come first. */
INLINE int node_in_cost(const Controller *m, int i) { return is_exact(m) ? i : ROWS + residual_order[i]; }
INLINE int dense_in_cost(const Controller *m) { return is_exact(m) ? NODES + 1 : DENSE_RESIDUALS; }
INLINE int nodes_in_cost(const Controller *m) { return is_exact(m) ? NODES + 1 : RESIDUALS; }

/* At the linearization, with the multipliers of the last QP. */
LOCAL void evaluate_curvature(Controller *m)
{
    Chain chain = horizon_of(m);
    Curvature *c = &m->curvature;
    const int size = PARAMETERS + 1 + EQUATIONS + ROWS - VARIABLES;
    for (int k = 0; HAS_CURVATURE && k < STAGES; k += LANES) {
        const int count = LEAST(LANES, STAGES - k);
        for (int lane = 0; lane < count; lane++) {
            const double *multiplier = m->solver.duals + (k + lane) * (EQUATIONS + ROWS);
            double *argument = c->arguments[lane];
            copy(argument, parameters_of(m) + (k + lane) * PARAMETERS, PARAMETERS);
            argument += PARAMETERS;
            *argument++ = m->numbers.cost_scale;
            copy(argument, multiplier, EQUATIONS);
            copy(argument + EQUATIONS, multiplier + EQUATIONS + VARIABLES, ROWS - VARIABLES);
        }
        load_lanes(chain.scratch.slots, m->solver.linearized[k], VARIABLES, VARIABLES, count);
        load_lanes(chain.scratch.slots + VARIABLES * LANES, c->arguments[0], size, MATRIX(c->arguments).stride, count);
        run_tape(&curvature_tape, chain.scratch.slots, chain.scratch.results, count);
        store_lanes(&chain, c->entry[k], CURVATURES, count);
    }
}

LOCAL void add_symmetric(Matrix weighted, Matrix nodes, int i, int j, double entry, int width)
{
    add_multiple(from(weighted, i, 0).at, entry, from(nodes, j, 0).at, width);
    if (i != j)
        add_multiple(from(weighted, j, 0).at, entry, from(nodes, i, 0).at, width);
}

/* weighted = the Hessian of stage k times the first `count` nodes of the cost, for `width` directions. */
LOCAL void weigh(const Controller *m, int k, Matrix nodes, Matrix weighted, int count, int width)
{
    const Curvature *c = &m->curvature;
    const double twice = 2 * m->numbers.cost_scale;
    for (int i = 0; i < count; i++)
        set_multiple(from(weighted, i, 0).at, is_exact(m) ? 0.0 : twice, from(nodes, i, 0).at, width);
    if (!is_exact(m))
        return;
    for (int e = 0; e < CURVATURES; e++)
        add_symmetric(weighted, nodes, (int)curvature_row[e], (int)curvature_column[e], c->entry[k][e], width);
    for (int node = ROWS; node < NODES; node++)
        add_symmetric(weighted, nodes, node, NODES, twice * linearized_node(m, k, node), width);
    for (int node = ENTERING; node < INTERNAL; node++)
        add_symmetric(weighted, nodes, node, node, c->damping, width);
    for (int node = 0; node < ROWS; node++)
        if (c->stiffness > 0 && c->is_active[k][node]) {
            add_symmetric(weighted, nodes, node, node, c->stiffness, width);
            if (node >= VARIABLES) /* the node of a variable is its step already */
                add_symmetric(weighted, nodes, node, NODES, -c->stiffness * linearized_node(m, k, node), width);
        }
}

/* Set the n-th version of the exact Hessian, each with more curvature; 0 if there is none left. Curvature along a
 * limit that stays active does not change the solution, so that comes first. */
LOCAL int convexify(Controller *m, int version)
{
    Curvature *c = &m->curvature;
    int has_active = 0;
    CLEAR(c->is_active);
    for (int i = 0; HAS_CURVATURE && i < m->qp.guessed_rows; i++) {
        int k = m->qp.active_set_guess[i] / ROWS, node = m->qp.active_set_guess[i] % ROWS;
        double value = linearized_node(m, k, node);
        c->is_active[k][node] =
            smaller(fabs(value - m->numbers.lower[k][node]), fabs(value - m->numbers.upper[k][node])) < NEAR;
        has_active |= c->is_active[k][node];
    }
    const int stiffenings = has_active ? CONVEXITY_STIFFENINGS : 0;
    c->stiffness = version == 0 || !has_active ? 0.0 : CONVEXITY_LEAST_STIFFNESS;
    c->stiffness *= pow(CONVEXITY_STIFFENING, LEAST(version, stiffenings) - 1);
    if (version <= stiffenings)
        c->damping = CONVEXITY_LEAST_DAMPING;
    else if (version == stiffenings + 1)
        c->damping = larger(m->solver.damping / CONVEXITY_RELAXATION, CONVEXITY_FIRST_DAMPING);
    else
        c->damping *= CONVEXITY_GROWTH;
    if (version > stiffenings && c->damping < CONVEXITY_MOST_DAMPING)
        c->last_damping = c->damping;
    return c->damping < CONVEXITY_MOST_DAMPING;
}

#endif
