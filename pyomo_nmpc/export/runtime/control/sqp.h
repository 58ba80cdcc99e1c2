/* Sequential quadratic programming with a line search, for a plan over which one linearization does not hold.
 *
 * It stops when the KKT measure |gradient' step| + sum |multiplier violation| is below the tolerance. Violations stand
 * in one vector: for each stage those of its equations and of its hard limits, and last that of the first state. */
#ifndef RUNTIME_SQP_H
#define RUNTIME_SQP_H

#include "step_check.h"

#define IS_LARGE (STAGES * VARIABLES > LARGE)
#define ENOUGH_ITERATIONS (IS_LARGE ? SQP_MOST_SLOW_ITERATIONS : SQP_MOST_ITERATIONS)

LOCAL int linearize_plan(Controller *m)
{
    const Chain chain = horizon_of(m);
    COPY(m->solver.linearized, m->solver.plan);
    m->solver.iterate_is_posed = 0;
    return linearize(&chain, MATRIX(m->solver.plan).at, parameters_of(m));
}

/* Solve the plan's equations for its controls, from `state`. */
LOCAL int simulate_plan(Controller *m, const double *state)
{
    const Chain chain = horizon_of(m);
    return solve_stages(&chain, MATRIX(m->solver.plan).at, parameters_of(m), state, 0, 12, MATRIX(m->step).at);
}

LOCAL void store_solution(Controller *m, Variables *plan)
{
    m->solver.objective = objective_of_qp(m);
    for (int k = 0; k < STAGES; k++)
        copy(plan[k], m->qp.values[k], VARIABLES);
}

/* The parts of the l1 merit function, where the horizon is linearized, or as the QP promises them after its step. */
LOCAL void find_merit(const Controller *m, const double *state, int is_promised, Merit *merit)
{
    double cost = 0.0, *violation = merit->violation;
    for (int k = 0; k < STAGES; k++) {
        for (int i = 0; i < EQUATIONS; i++)
            *violation++ = is_promised ? 0.0 : fabs(m->chain.found[k * FUNCTIONS + i]);
        for (int node = 0; node < NODES; node++) {
            const double value = is_promised ? m->qp.values[k][node] : linearized_node(m, k, node);
            if (node >= ROWS)
                cost += value * value;
            else if (is_soft(node))
                cost += violation_cost(m, k, node, value);
            if (node < ROWS)
                *violation++ = is_soft(node) ? 0.0 : violation_of(m, k, node, value);
        }
    }
    for (int i = 0; i < ENTERING; i++)
        *violation++ = fabs((is_promised ? m->qp.values[0][i] : m->solver.linearized[0][i]) - state[i]);
    merit->cost = m->numbers.cost_scale * cost;
}

LOCAL double weighted_merit(const Sqp *sqp, const Merit *merit)
{
    double total = merit->cost;
    for (int i = 0; i < VIOLATIONS; i++)
        total += sqp->weight[i] * merit->violation[i];
    return total;
}

/* Of the QP's solution, by a sweep in reverse from the gradient of its cost. */
LOCAL void find_multipliers(Controller *m)
{
    const Chain chain = horizon_of(m);
    Reduction *r = &m->reduction;
    const Qp *qp = &m->qp;
    double *all = m->sqp.multiplier, *entering = all + VIOLATIONS - ENTERING, *weights = m->scratch.nodes;
    CLEAR(m->sqp.multiplier);
    for (int j = 0; j < qp->dense.holding.count; j++) {
        const int row = qp->row[qp->dense.held[j].row];
        all[(row / ROWS + 1) * EQUATIONS + row] = multiplier_of(qp->dense.held + j, qp->dense.penalty);
    }
    for (int k = STAGES - 1; k >= 0; k--) {
        double *stage_multipliers = all + k * (EQUATIONS + ROWS);
        for (int i = 0; i < nodes_in_cost(m); i++) {
            const int node = node_in_cost(m, i);
            clear(r->recorded[i], LANES);
            r->recorded[i][0] = node == NODES ? 1.0 : node < VARIABLES ? step_of(m, k, node) : qp->values[k][node];
        }
        weigh(m, k, MATRIX(r->recorded), MATRIX(r->weighted), nodes_in_cost(m), LANES);
        clear(weights, NODES + 1);
        copy(weights, stage_multipliers + EQUATIONS, ROWS);
        for (int i = 0; i < nodes_in_cost(m); i++)
            weights[node_in_cost(m, i)] += r->weighted[i][0];
        for (int i = 0; i < ENTERING; i++)
            weights[horizon_stage.leaving[i]] += entering[i];
        sweep_multipliers(&chain, k, weights, stage_multipliers);
        feed_back_transposed(m, k, weights, 1);
        copy(entering, weights, ENTERING);
    }
}

/* What a QP's step is to achieve. */
typedef struct {
    double slope;  /* of the cost along it */
    double kkt;
    double mended; /* the most that it takes off a violation */
    double left;   /* the sum of those that it leaves */
    double length; /* the most that a variable changes */
} Promise;

LOCAL Promise promise_of(Controller *m, const double *state, const Merit *now)
{
    const Merit *after = &m->sqp.trial;
    find_merit(m, state, 1, &m->sqp.trial);
    Promise p = {after->cost - now->cost, 0.0, -HUGE_VAL, 0.0, 0.0};
    for (int k = 0; k < STAGES; k++) {
        for (int node = ROWS; node < NODES; node++)
            p.slope -= m->numbers.cost_scale * step_of(m, k, node) * step_of(m, k, node);
        for (int node = 0; node < VARIABLES; node++)
            p.length = larger(p.length, fabs(step_of(m, k, node)));
    }
    for (int i = 0; i < VIOLATIONS; i++) {
        p.kkt += fabs(m->sqp.multiplier[i] * (now->violation[i] - after->violation[i]));
        p.mended = larger(p.mended, now->violation[i] - after->violation[i]);
        p.left += after->violation[i];
    }
    p.kkt = (p.kkt + fabs(p.slope)) / larger(1.0, fabs(now->cost));
    return p;
}

/* Move the plan and the linearization along the QP's step, by Armijo's rule. Returns the step's share, or 0.
 *
 * It need only improve on the worst of the last `remembered` iterates, lest curvature reject good steps (Maratos). */
LOCAL double search_line(Controller *m, const double *state, const Merit *now, int remembered, double slope)
{
    Sqp *sqp = &m->sqp;
    for (int i = 0; i < VIOLATIONS; i++) {
        const double size = fabs(sqp->multiplier[i]);
        sqp->weight[i] = larger(LINE_SEARCH_WEIGHT_MARGIN * size, (sqp->weight[i] + size) / 2); /* Powell's rule */
        sqp->weight[i] += LINE_SEARCH_LEAST_WEIGHT;
        slope -= sqp->weight[i] * (now->violation[i] - sqp->trial.violation[i]);
    }
    double worst = weighted_merit(sqp, now);
    for (int i = 0; i < remembered; i++)
        worst = larger(worst, weighted_merit(sqp, sqp->history + i));
    COPY(sqp->start, m->solver.plan);
    for (double length = 1.0; length >= LINE_SEARCH_LEAST_STEP; length *= LINE_SEARCH_STEP_REDUCTION) {
        for (int k = 0; k < STAGES; k++)
            for (int j = 0; j < VARIABLES; j++)
                m->solver.plan[k][j] = sqp->start[k][j] + length * (m->qp.values[k][j] - sqp->start[k][j]);
        if ((sqp->simulates && simulate_plan(m, state) != OK) || linearize_plan(m) != OK)
            continue;
        find_merit(m, state, 0, &sqp->trial);
        const double decrease = LINE_SEARCH_SUFFICIENT_DECREASE * length * smaller(slope, 0.0);
        if (weighted_merit(sqp, &sqp->trial) <= worst + decrease + LINE_SEARCH_ROUNDING * fabs(worst))
            return length;
    }
    COPY(m->solver.plan, sqp->start);
    return 0.0;
}

LOCAL Result stopped(Controller *m, int status)
{
    COPY(m->iterate, m->solver.plan);
    return (Result){status, status, -1, 1};
}

/* The solver has had the roots continued below zero, but a plan that goes far there is none of the model's. */
LOCAL int is_outside_domain(Controller *m, Variables *plan)
{
    const Chain chain = horizon_of(m);
    for (int k = 0; ROOTS > 0 && k < STAGES; k += LANES) {
        run_for_stages(&chain, &domain_tape, MATRIX(plan).at, parameters_of(m), k);
        for (int i = 0; i < ROOTS * LANES; i++)
            if (m->scratch.results[i] > 1)
                return 1;
    }
    return 0;
}

/* A large problem's least violation would take dozens of iterations to find. The next sample goes on with it. */
LOCAL int stays_in_conflict(const Controller *m, int conflicts, double left, double left_before)
{
    double residual = 0.0;
    for (int k = 0; conflicts > 0 && k < STAGES; k++)
        residual = larger(residual, largest(m->chain.found + k * FUNCTIONS, EQUATIONS));
    return conflicts >= (residual < SQP_NEARLY_FEASIBLE ? SQP_FEW_CONFLICTS : SQP_MOST_CONFLICTS) &&
           left > SQP_RELIEF * left_before;
}

/* The QP's solution is the iterate, unless it is none of the model's. */
LOCAL Result converged(Controller *m, Result result)
{
    store_solution(m, m->step);
    if (is_outside_domain(m, m->step))
        return result_of(OUTSIDE_DOMAIN);
    COPY(m->iterate, m->step);
    m->solver.iterate_is_posed = result.has_iterate = 1;
    return result;
}

/* Iterate on from the QP that is posed. The last QP stays posed, and its solution is the result. */
LOCAL Result converge(Controller *m, int until_step_holds)
{
    Sqp *sqp = &m->sqp;
    const double *initial = m->solver.initial;
    Promise last = {0.0, HUGE_VAL, 0.0, 0.0, 0.0};
    int jammed = 0, conflicts = 0, status = OK;
    CLEAR(sqp->weight);
    copy(sqp->first_controls, m->solver.plan[0] + ENTERING, INPUTS);
    for (int count = 1; status == OK; count++) {
        Merit *now = sqp->history + (count - 1) % LINE_SEARCH_REMEMBERED_ITERATES;
        sqp->iterations++;
        find_merit(m, initial, 0, now);
        find_multipliers(m);
        const Promise p = promise_of(m, initial, now);
        const Result violation = worst_violation(&m->qp);
        conflicts = IS_LARGE && violation.status != OK ? conflicts + 1 : 0;
        if ((p.kkt <= SQP_TOLERANCE && p.mended <= sqrt(SQP_TOLERANCE)) ||
            stays_in_conflict(m, conflicts, p.left, last.left) || p.length <= SQP_NEGLIGIBLE_STEP ||
            (until_step_holds && step_holds(m, 1)))
            return converged(m, violation);
        COPY(m->solver.duals, sqp->multiplier);
        warm_start_next_qp(m);
        if (count >= sqp->most_iterations && sqp->most_iterations < ENOUGH_ITERATIONS) {
            store_solution(m, m->solver.plan);
            return stopped(m, ITERATION_LIMIT);
        }
        if (count >= ENOUGH_ITERATIONS || jammed >= SQP_MOST_JAMMED)
            return stopped(m, NO_CONVERGENCE);
        const int is_slow = p.kkt > SQP_SLOW_RATE * last.kkt;
        const int remembered = is_slow ? 0 : LEAST(count, LINE_SEARCH_REMEMBERED_ITERATES);
        const double length = search_line(m, initial, now, remembered, p.slope);
        if (length == 0)
            return stopped(m, NO_CONVERGENCE);
        jammed = length <= SQP_JAMMED_STEP ? jammed + 1 : 0;
        /* A large problem's exact Hessian takes many times as long, and only pays near the solution. */
        const int pays = !IS_LARGE || (largest(now->violation, VIOLATIONS) < SQP_NEARLY_FEASIBLE && !m->qp.elastic);
        m->curvature.is_used |= is_slow && pays && (count >= SQP_PATIENCE || (length < 1 && m->qp.elastic));
        last = p;
        status = pose_qp(m, initial);
    }
    return result_of(status);
}

#endif
