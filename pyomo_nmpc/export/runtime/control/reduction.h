/* The QP without its limits. Two methods write its step in terms of the change of the first state, and of free
 * numbers e for which the cost is |e|^2 / 2:
 *
 *     condensing            all moves  = optimal (s_0, 1) + L^-T e       L L' is the Hessian in all moves
 *     Riccati's recursion   controls_k = gain_k (s_k, 1) + L_k^-T e_k    which stays accurate on an unstable plant
 *
 * The *direct* rows of the dense QP come for free: all moves, or the first controls. */
#ifndef RUNTIME_REDUCTION_H
#define RUNTIME_REDUCTION_H

#include "hessian.h"

INLINE int is_condensed(const Controller *m) { return CONDENSES && !m->reduction.by_riccati; }
INLINE int direct_rows(const Controller *m) { return is_condensed(m) ? MOVES : INPUTS; }

/* Each direction's peak rises to the largest square of node * weight. */
INLINE void raise_peaks(const double *nodes, const double *weight, double *peak, const int width)
{
    Vector most[MOST_BLOCK / WIDE];
    EACH(c, width) most[c / WIDE] = OF(peak + c);
    for (int node = 0; node < ROWS; node++)
        if (weight[node] != 0) {
            EACH(c, width) {
                Vector share = weight[node] * OF(nodes + node * width + c);
                most[c / WIDE] = vector_larger(most[c / WIDE], share * share);
            }
        }
    EACH(c, width) AT(peak + c) = most[c / WIDE];
}

/* `width` directions from the carried state through stage k. Its own controls are the directions from `unit` on. */
LOCAL void sweep_stage(Controller *m, int k, int width, int unit, Matrix exits, Matrix recorded)
{
    const Chain chain = horizon_of(m);
    Reduction *r = &m->reduction;
    double *nodes = m->scratch.nodes;
    for (int first = 0, block; first < width; first += block) {
        block = block_of(width - first);
        const int has_constant = first <= ENTERING && ENTERING < first + block;
        for (int i = 0; i < ENTERING; i++)
            set_multiple(nodes + i * block, 1.0, r->carried[i] + first, block);
        for (int j = 0; j < INPUTS; j++) {
            double *control = nodes + (ENTERING + j) * block;
            if (first_move[k] < 0)
                set_multiple(control, 1.0, nodes + (PREVIOUS + j) * block, block);
            else
                set_unit(control, unit + j - first, block);
        }
        set_unit(nodes + NODES * block, ENTERING - first, block);
        sweep_block(&chain, k, has_constant, block);
        for (int i = 0; i < ENTERING; i++)
            set_multiple(from(exits, i, first).at, 1.0, nodes + horizon_stage.leaving[i] * block, block);
        for (int i = 0; i < nodes_in_cost(m); i++)
            set_multiple(from(recorded, i, first).at, 1.0, nodes + node_in_cost(m, i) * block, block);
        if (HAS_BOUND && is_condensed(m) && block == BLOCK)
            raise_peaks(nodes, m->qp.weight[k], r->peak + first, BLOCK);
        else if (HAS_BOUND && is_condensed(m))
            raise_peaks(nodes, m->qp.weight[k], r->peak + first, block);
    }
}

LOCAL void start_directions(Reduction *r)
{
    CLEAR(r->carried);
    for (int i = 0; i < ENTERING; i++)
        r->carried[i][i] = 1.0;
}

/* Add what the stages from `first` to `last`, whose nodes have been recorded, give the Hessian in the moves. */
LOCAL void add_to_condensed(Controller *m, int first, int last, int moves)
{
    Reduction *r = &m->reduction;
    for (int row = 0, k = first; row < moves; row += 4) {
        while (moves_until[k] <= row) /* no earlier stage depends on these moves */
            k++;
        const int top = (k - first) * dense_in_cost(m), terms = (last + 1 - k) * dense_in_cost(m);
        const int diagonal = FIRST_MOVE + row / LANES * LANES;
        Matrix weighted = from(MATRIX(r->weighted), top, FIRST_MOVE + row), all = from(MATRIX(r->recorded), top, 0);
        add_four_rows(from(MATRIX(r->system), row, 0), 1.0, weighted, all, terms, FIRST_MOVE);
        add_four_rows(from(MATRIX(r->system), row, diagonal), 1.0, weighted, from(all, 0, diagonal), terms,
                      FIRST_MOVE + PADDED(moves) - diagonal);
    }
}

/* Likewise for a residual of stage k's inputs alone, which only its own move and the one before can change. */
INLINE void add_of_inputs(Controller *m, int k, const double *residual, int width)
{
    for (int i = MOST(moves_until[k] - 2 * INPUTS, 0); i < moves_until[k]; i++) {
        const double factor = 2 * m->numbers.cost_scale * residual[FIRST_MOVE + i];
        if (factor != 0)
            add_multiple(m->reduction.system[CONDENSES ? i : 0], factor, residual, width);
    }
}

/* Returns the Hessian's least pivot, as a share of its diagonal. */
LOCAL double condense(Controller *m)
{
    Reduction *r = &m->reduction;
    const int count = dense_in_cost(m);
    start_directions(r);
    CLEAR(r->system);
    CLEAR(r->peak);
    for (int k = 0, first = 0; k < STAGES; k++) {
        const int width = FIRST_MOVE + PADDED(moves_until[k]);
        Matrix recorded = from(MATRIX(r->recorded), (k - first) * count, 0);
        sweep_stage(m, k, width, FIRST_MOVE + first_move[k], MATRIX(r->carried), recorded);
        for (int i = count; i < nodes_in_cost(m); i++)
            add_of_inputs(m, k, from(recorded, i, 0).at, width);
        for (int i = 0; i < count; i++)
            for (int c = width; c < ALL_DIRECTIONS; c += LANES) {
                EACH(j, LANES) AT(from(recorded, i, c + j).at) = ZERO;
            }
        weigh(m, k, recorded, from(MATRIX(r->weighted), (k - first) * count, 0), count, width);
        if (k == STAGES - 1 || (k + 1 - first) * count + nodes_in_cost(m) > RECORDS) {
            add_to_condensed(m, first, k, moves_until[k]);
            first = k + 1;
        }
    }
    double least = eliminate(MATRIX(r->system), MOVES, FIRST_MOVE);
    Matrix inverse = from(MATRIX(r->system), 0, ALL_DIRECTIONS);
    clear(MATRIX(m->qp.slope).at, PADDED(MOVES) * FIRST_MOVE);
    for (int row = 0; row < MOVES; row += 4)
        add_four_rows(from(MATRIX(m->qp.slope), row, 0), -1.0, from(inverse, row, row), from(MATRIX(r->system), row, 0),
                      MOVES - row, FIRST_MOVE);
    for (int i = 0; i < MOVES; i++)
        for (int e = i; e < MOVES; e++)
            m->qp.dense.normal[i][e] = *from(inverse, e, i).at;
    return least;
}

/* Take the controls of stage k out of its Hessian, which leaves the cost to go. */
LOCAL double choose_controls(Reduction *r, int k)
{
    const int size = ENTERING + 1, unit = FIRST_MOVE + PADDED(INPUTS);
    CLEAR(r->stage_system);
    for (int i = 0; i < INPUTS; i++) {
        for (int j = 0; j < size; j++)
            r->stage_system[i][j] = r->hessian[j][size + i];
        for (int j = i; j < INPUTS; j++)
            r->stage_system[i][FIRST_MOVE + j] = r->hessian[size + i][size + j];
    }
    double least = eliminate(MATRIX(r->stage_system), INPUTS, FIRST_MOVE);
    add_product(MATRIX(r->hessian), -1.0, MATRIX(r->stage_system), MATRIX(r->stage_system), INPUTS, size, FIRST_MOVE,
                1);
    CLEAR(r->gain[k]);
    for (int e = 0; e < INPUTS; e++)
        for (int i = 0; i < INPUTS; i++) {
            r->root[k][e][i] = r->stage_system[e][unit + i];
            for (int j = 0; j < size; j++)
                r->gain[k][i][j] -= r->root[k][e][i] * r->stage_system[e][j];
        }
    return least;
}

LOCAL double riccati(Controller *m)
{
    Reduction *r = &m->reduction;
    const int size = ENTERING + 1, width = STAGE_DIRECTIONS;
    double least = 1.0;
    start_directions(r);
    CLEAR(r->to_go);
    r->exits[ENTERING][ENTERING] = 1.0;
    for (int k = STAGES - 1; k >= 0; k--) {
        sweep_stage(m, k, width, size, MATRIX(r->exits), MATRIX(r->recorded));
        weigh(m, k, MATRIX(r->recorded), MATRIX(r->weighted), nodes_in_cost(m), width);
        CLEAR(r->product);
        CLEAR(r->hessian);
        add_product(MATRIX(r->product), 1.0, MATRIX(r->to_go), MATRIX(r->exits), size, size, width, 0);
        add_product(MATRIX(r->hessian), 1.0, MATRIX(r->exits), MATRIX(r->product), size, size + INPUTS, width, 1);
        add_product(MATRIX(r->hessian), 1.0, MATRIX(r->recorded), MATRIX(r->weighted), nodes_in_cost(m), size + INPUTS,
                    width, 1);
        double pivot = first_move[k] < 0 ? 1.0 : choose_controls(r, k);
        least = least > PIVOT_FLOOR ? smaller(least, pivot) : least;
        for (int i = 0; i < size; i++)
            for (int j = i; j < size; j++)
                r->to_go[i][j] = r->to_go[j][i] = r->hessian[i][j];
    }
    for (int i = 0; i < INPUTS; i++) {
        CLEAR(m->qp.slope[i]);
        CLEAR(m->qp.dense.normal[i]);
        copy(m->qp.slope[i], r->gain[0][i], size);
        for (int e = 0; e < INPUTS; e++)
            m->qp.dense.normal[i][e] = r->root[0][e][i];
    }
    return least;
}

/* Take up the linearization. Returns whether the QP is convex. */
LOCAL int reduce(Controller *m)
{
    double least = is_condensed(m) ? condense(m) : riccati(m);
    if (is_condensed(m) && least < QP_LEAST_PIVOT && (!is_exact(m) || least > -QP_LEAST_PIVOT)) {
        m->reduction.by_riccati = 1;
        least = riccati(m);
    }
    return least > PIVOT_FLOOR || !is_exact(m);
}

/* The steps of stage k's controls that follow from those of its entering state, with this weight of the constant. */
INLINE void feed_back(const Controller *m, int k, double *nodes, double constant)
{
    for (int j = 0; j < INPUTS; j++) {
        const double *gain = m->reduction.gain[k][j];
        double total = first_move[k] < 0 ? nodes[PREVIOUS + j] : 0.0;
        if (first_move[k] >= 0 && !is_condensed(m)) {
            total = gain[ENTERING] * constant;
            for (int i = 0; i < ENTERING; i++)
                total += gain[i] * nodes[i];
        }
        nodes[ENTERING + j] = total;
    }
}

/* Its transpose, for weights [node][width]. */
INLINE void feed_back_transposed(const Controller *m, int k, double *weights, int width)
{
    for (int j = 0; j < INPUTS; j++)
        for (int c = 0; c < width; c++) {
            const double weight = weights[(ENTERING + j) * width + c];
            if (first_move[k] < 0)
                weights[(PREVIOUS + j) * width + c] += weight;
            for (int i = 0; first_move[k] >= 0 && !is_condensed(m) && i <= ENTERING; i++)
                weights[(i < ENTERING ? i : NODES) * width + c] += m->reduction.gain[k][j][i] * weight;
        }
}

/* The slopes and normals of up to LANES rows of the dense QP, by one sweep in reverse. */
LOCAL void differentiate_rows(Controller *m, int first, int count)
{
    const Chain chain = horizon_of(m);
    Reduction *r = &m->reduction;
    Qp *qp = &m->qp;
    double *nodes = m->scratch.nodes;
    int last = 0;
    for (int c = 0; c < count; c++)
        last = MOST(last, qp->row[first + c] / ROWS);
    CLEAR(r->by_state);
    clear(nodes, (NODES + 1) * LANES);
    for (int k = last; k >= 0; k--) {
        clear(nodes, INTERNAL * LANES);
        for (int i = 0; i < ENTERING; i++)
            add_multiple(LANES_OF(nodes, horizon_stage.leaving[i]), 1.0, r->by_state[i], LANES);
        for (int c = 0; c < count; c++)
            if (qp->row[first + c] / ROWS == k)
                LANES_OF(nodes, qp->row[first + c] % ROWS)[c] += 1.0;
        sweep_back(&chain, k);
        if (first_move[k] >= 0)
            copy(MATRIX(r->by_move).at + first_move[k] * LANES, LANES_OF(nodes, ENTERING), INPUTS * LANES);
        feed_back_transposed(m, k, nodes, LANES);
        copy(MATRIX(r->by_state).at, nodes, ENTERING * LANES);
    }
    for (int c = 0; c < count; c++) {
        double *slope = qp->slope[first + c], *normal = qp->dense.normal[first + c];
        clear(slope, FIRST_MOVE);
        clear(normal, PADDED(MOVES));
        for (int i = 0; i <= ENTERING; i++)
            slope[i] = i < ENTERING ? r->by_state[i][c] : LANES_OF(nodes, NODES)[c];
        for (int i = 0; i < moves_until[last]; i++) {
            if (is_condensed(m)) {
                add_multiple(slope, r->by_move[i][c], qp->slope[i], FIRST_MOVE);
                add_multiple(normal, r->by_move[i][c], qp->dense.normal[i], PADDED(MOVES));
            }
            for (int e = 0; !is_condensed(m) && e < INPUTS; e++)
                normal[i - i % INPUTS + e] += r->root[stage_of_move[i]][e][i % INPUTS] * r->by_move[i][c];
        }
    }
}

#endif
