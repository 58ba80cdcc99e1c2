/* Whether the nonlinear model bears out a step that was found on its linearization.
 *
 * After the step the equations have residuals, and the other functions miss their predictions. One more solve with the
 * same factors gives the correction that would make up for them. The step holds if that is small beside it: in all
 * variables together, in the residuals of the cost, in each row that meets a limit, and in the cost itself. */
#ifndef RUNTIME_STEP_CHECK_H
#define RUNTIME_STEP_CHECK_H

#include "staged_qp.h"

/* The model is linear in the controls that the entering state carries, so no prediction error in them is too large. */
INLINE int is_carried_control(int j) { return (j >= PREVIOUS && j < PRESENT) || j >= WAITING; }
INLINE double needs_no_test(int j, double value)
{
    return is_carried_control(j) ? HUGE_VAL : STEP_TEST_SHORT * fabs(value) + STEP_TEST_TINY;
}

/* The QP is ready for feedback. That answers at once for a prediction error like those over which steps have lately
 * held. */
LOCAL void expect_state(Controller *m)
{
    StepCheck *t = &m->check;
    for (int j = 0; j < ENTERING; j++) {
        t->expected[j] = m->qp.anchor[j];
        m->qp.reach[j] = larger(needs_no_test(j, t->expected[j]), STEP_TEST_REACH * t->prediction_errors[j]);
    }
    for (int k = 0; k < STAGES; k++)
        copy(t->residuals[k], m->qp.values[k] + ROWS, RESIDUALS);
}

LOCAL int needs_test(Controller *m)
{
    StepCheck *t = &m->check;
    int is_longer = 0;
    if (t->skipped >= STEP_TEST_RENEWAL) {
        t->skipped = 0;
        CLEAR(t->proven);
    }
    for (int k = 0; k < STAGES && !is_longer; k++)
        for (int j = 0; j < VARIABLES; j++) {
            double before = m->solver.linearized[k][j];
            double familiar = smaller(STEP_TEST_FAMILIAR * fabs(before), t->proven[j]);
            double allowed = larger(STEP_TEST_SHORT * fabs(before), familiar) + STEP_TEST_TINY;
            is_longer |= !(fabs(m->qp.values[k][j] - before) <= allowed);
        }
    t->skipped = is_longer ? 0 : t->skipped + 1;
    return is_longer;
}

INLINE double step_of(const Controller *m, int k, int node)
{
    return m->qp.values[k][node] - linearized_node(m, k, node);
}

LOCAL void find_correction(Controller *m)
{
    const Chain chain = horizon_of(m);
    StepCheck *t = &m->check;
    CLEAR(t->steps);
    for (int k = 0; k < STAGES; k++) {
        copy(m->step[k], m->qp.values[k], VARIABLES);
        for (int j = 0; j < VARIABLES; j++)
            t->steps[j] = larger(t->steps[j], fabs(step_of(m, k, j)));
    }
    evaluate(&chain, &values_tape, MATRIX(m->step).at, parameters_of(m), MATRIX(t->found).at, FUNCTIONS);
    for (int k = 0; k < STAGES; k++) {
        for (int i = 0; i < ENTERING; i++)
            t->change[k][i] = k > 0 ? t->change[k - 1][horizon_stage.leaving[i]] : 0.0;
        feed_back(m, k, t->change[k], 0.0);
        for (int node = VARIABLES; node < NODES; node++)
            t->found[k][EQUATIONS + node - VARIABLES] -= m->qp.values[k][node];
        sweep_errors(&chain, k, t->found[k], t->change[k]);
    }
}

/* Behind a noisy estimate, each prediction error moves the residuals and the rows anyway: by this much, in the median
 * of the latest. */
LOCAL double usual_effect(const double *effects)
{
    for (int i = 0; i < STEP_TEST_LATEST; i++) {
        int below = 0, above = 0;
        for (int j = 0; j < STEP_TEST_LATEST; j++) {
            below += effects[j] < effects[i];
            above += effects[j] > effects[i];
        }
        if (2 * MOST(below, above) < STEP_TEST_LATEST)
            return effects[i];
    }
    return 0.0;
}

/* Whether the correction is below a share of the longest step of its row, wherever it meets a limit. A share of the
 * usual effect on the row is excused, once for each prediction error until that stage, and up to the whole. */
LOCAL int keeps_limits(const Controller *m, double margin, double at_last)
{
    for (int k = 0; k < STAGES; k++) {
        const double allowed = smaller(STEP_TEST_AT_FIRST * (1 << LEAST(k, 30)), at_last);
        for (int i = 0; i < ROWS; i++) {
            const double size = margin * fabs(m->check.change[k][i]), value = m->qp.values[k][i];
            if (!(size > allowed) || (m->numbers.lower[k][i] + size < value && value < m->numbers.upper[k][i] - size))
                continue;
            double longest = 0.0;
            for (int stage = 0; stage < STAGES; stage++)
                longest = larger(longest, fabs(step_of(m, stage, i)));
            const double excused = smaller(STEP_TEST_OF_SWING * (1 + k), 1.0) * usual_effect(m->check.effects[1 + i]);
            if (size > STEP_TEST_SHARE * longest + allowed + excused)
                return 0;
        }
    }
    return 1;
}

/* For the QP's present step. If the first stage all but stays, later samples will mend the errors of later stages,
 * which then count less, unless it is judged `strictly`. */
LOCAL int step_holds(Controller *m, int strictly)
{
    StepCheck *t = &m->check;
    if (m->qp.is_unswept)
        follow_step(m);
    if (!needs_test(m))
        return 1;
    find_correction(m);
    const double longest = largest(t->steps, VARIABLES), allowed = STEP_TEST_CONTRACTION * longest + STEP_TEST_AT_FIRST;
    double later = strictly ? 0.0 : STEP_TEST_LATER, worst = 0.0, cost = 0.0, moved = 0.0, error = 0.0, cross = 0.0;
    for (int j = 0; j < VARIABLES; j++)
        later = fabs(step_of(m, 0, j)) <= STEP_TEST_CONTRACTION * longest ? later : 0.0;
    for (int k = 0; k < STAGES; k++) {
        worst = larger(worst, largest(t->change[k], VARIABLES));
        for (int node = ROWS; node < NODES; node++) {
            const double value = m->qp.values[k][node], missed = t->change[k][node] / (1 + later * k / STAGES);
            cost += value * value;
            moved += step_of(m, k, node) * step_of(m, k, node);
            error += missed * missed;
            cross += 2 * value * missed;
        }
    }
    const double negligible = STEP_TEST_NEGLIGIBLE / m->numbers.cost_scale, noise = usual_effect(t->effects[0]);
    const double slack = STEP_TEST_OF_COST * cost + negligible;
    CLEAR(t->proven);
    for (double margin = STEP_TEST_MARGIN; margin >= 1; margin /= STEP_TEST_MARGIN)
        if (margin * worst <= allowed &&
            margin * margin * error <=
                STEP_TEST_SHARE * STEP_TEST_SHARE * moved + STEP_TEST_OF_COST * slack + negligible + noise &&
            margin * (cross + margin * error) <= STEP_TEST_GAIN * moved + slack + noise + 2 * sqrt(noise * cost) &&
            keeps_limits(m, margin, later > 0 ? STEP_TEST_AT_LAST : STEP_TEST_AT_FIRST)) {
            for (int j = 0; margin > 1 && j < VARIABLES; j++)
                t->proven[j] = STEP_TEST_MARGIN * t->steps[j];
            return 1;
        }
    return 0;
}

/* Take up the state of a feedback that has been swept. Returns 1 if it was far enough to need a test. */
LOCAL int note_prediction_error(Controller *m)
{
    const Chain chain = horizon_of(m);
    StepCheck *t = &m->check;
    double effect = 0.0, *swings = t->change[0];
    int is_far = 0;
    for (int j = 0; j < ENTERING; j++) {
        swings[j] = m->qp.state[j] - t->expected[j];
        const double error = fabs(swings[j]);
        is_far |= error > needs_no_test(j, t->expected[j]);
        t->prediction_errors[j] = larger(STEP_TEST_FORGETTING * t->prediction_errors[j], error);
    }
    for (int k = 0; k < STAGES; k++)
        for (int i = 0; i < RESIDUALS; i++)
            effect +=
                (m->qp.values[k][ROWS + i] - t->residuals[k][i]) * (m->qp.values[k][ROWS + i] - t->residuals[k][i]);
    feed_back(m, 0, swings, 0.0);
    CLEAR(t->found[0]);
    sweep_errors(&chain, 0, t->found[0], swings);
    for (int i = 0; i < 1 + ROWS; i++) {
        for (int j = 0; j < STEP_TEST_LATEST - 1; j++)
            t->effects[i][j] = t->effects[i][j + 1];
        t->effects[i][STEP_TEST_LATEST - 1] = i > 0 ? fabs(swings[i - 1]) : effect;
    }
    return is_far;
}

/* Feedback has had no time to test its step, so that is done afterwards. */
LOCAL void learn_from_step(Controller *m)
{
    if (m->check.is_noted)
        m->check.is_noted = 0;
    else if (note_prediction_error(m) && !step_holds(m, 0))
        CLEAR(m->check.prediction_errors);
}

/* The QP that takes the place of a rejected step will show no prediction error, so that is noted now. */
LOCAL void reject_step(Controller *m)
{
    note_prediction_error(m);
    m->check.is_noted = 1;
    CLEAR(m->check.prediction_errors);
}

#endif
